use reqwest::Method;
use serde_json::{Value, json};

use crate::support::Muster;

const CONFIG: &str = r#"
auth = { token = "${SECRET}", events_token = "only-events" }
pools.emails = { max = 5, min = 1, provider = { kind = "fake", model = "fleet" } }
# Once one worker sends heartbeats, those that do not get no leases.
pools.beating = { max = 5, provider = { kind = "fake", model = "fleet" } }
"#;

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().unwrap().iter()
}

#[tokio::test]
async fn every_described_route_takes_its_example_and_just_the_tokens_that_it_names() {
    let muster = Muster::start(CONFIG).await;
    let document = muster.get("/openapi.json").await;
    let resolve = |reference: &str| document.pointer(&reference[1..]).expect(reference);
    for rest in document.to_string().split("\"$ref\":\"").skip(1) {
        resolve(rest.split_once('"').unwrap().0);
    }

    let mut operations = 0;
    for (path, methods) in members(&document["paths"]) {
        let url = [
            ("{pool}/workers", "beating/workers"),
            ("{pool}", "emails"),
            ("{id}", "w"),
            ("{key}", "room-7"),
            ("{file}", "main.js"),
        ]
        .iter()
        .fold(path.clone(), |url, (name, value)| url.replace(name, value));
        for (method, operation) in members(methods) {
            operations += 1;
            let method: Method = method.to_uppercase().parse().unwrap();
            let body =
                operation["requestBody"]["content"]["application/json"]["schema"]["$ref"].as_str();
            let body = body.map(|schema| resolve(schema)["examples"][0].to_string());
            let security = operation.get("security").unwrap_or(&document["security"]);
            let allows = |scheme: Value| security.as_array().unwrap().contains(&scheme);
            for (token, is_allowed, refusal) in [
                ("hunter2", true, 0),
                ("only-events", allows(json!({ "events_token": [] })), 403),
                ("wrong", false, 401),
            ] {
                let request = muster.request(method.clone(), &url).bearer_auth(token);
                let answer = request
                    .body(body.clone().unwrap_or_default())
                    .send()
                    .await
                    .unwrap();
                let status = answer.status();
                let told = format!("{method} {path} with {token}: {status}");
                assert!(
                    operation["responses"].get(status.as_str()).is_some(),
                    "{told}"
                );
                if is_allowed || allows(json!({})) {
                    assert!(status.is_success(), "{told}");
                } else {
                    assert_eq!(status, refusal, "{told}");
                }
            }
        }
    }
    assert!(operations >= 20, "only {operations}");
}
