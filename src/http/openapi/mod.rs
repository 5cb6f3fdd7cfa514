//! `GET /openapi.json`. A handler describes what is its own, and what routes share is added here.

mod inputs;

use std::sync::LazyLock;

use axum::Json;
use serde_json::{Value, json};

static DOCUMENT: LazyLock<Value> = LazyLock::new(document);

/// This description.
#[utoipa::path(
    get,
    path = "/openapi.json",
    operation_id = "show_openapi",
    security(()),
    responses((status = 200, description = "An OpenAPI document.", body = Object))
)]
pub async fn show() -> Json<&'static Value> {
    Json(&DOCUMENT)
}

fn document() -> Value {
    let mut document = json!(super::routes().into_openapi());
    document["info"] = json!({
        "title": "Muster",
        "version": env!("CARGO_PKG_VERSION"),
        "description": "A token is needed only if the config sets one. Bodies are read as JSON \
            whatever their `Content-Type`, and a field that is null counts as absent.",
    });
    document["security"] = json!([{ "token": [] }]);
    let components = &mut document["components"];
    components["securitySchemes"] = json!({
        "token": { "type": "http", "scheme": "bearer", "description": "`auth.token`" },
        "events_token": { "type": "http", "scheme": "bearer", "description": "`auth.events_token`" },
        "signature": {
            "type": "apiKey",
            "in": "header",
            "name": "webhook-signature",
            "description": "A Standard Webhooks signature made with `auth.webhook_secret`. Send \
                `webhook-id` and `webhook-timestamp` with it.",
        },
    });
    components["schemas"]["Problem"] = super::Problem::schema();
    for (name, schema) in inputs::bodies() {
        components["schemas"][name] = schema;
    }
    for (path, operations) in members(&mut document["paths"]) {
        for (_, operation) in members(operations) {
            add_inputs(path, operation);
            add_errors(path, operation);
        }
    }
    document
}

fn members(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}

fn add_inputs(path: &str, operation: &mut Value) {
    let in_path = path
        .split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'))
        .map(|name| json!({ "name": name, "in": "path", "required": true }));
    let own = operation["parameters"].as_array().cloned();
    let parameters = in_path.chain(own.unwrap_or_default()).map(|mut parameter| {
        if let Some(schema) = parameter["name"].as_str().and_then(inputs::parameter) {
            parameter["description"] = schema["description"].clone();
            parameter["schema"] = schema;
        }
        parameter
    });
    operation["parameters"] = parameters.collect();
    if let Some(body) = operation.get_mut("requestBody") {
        let schema = body["content"]["application/json"]["schema"]["$ref"].as_str();
        let name = schema.and_then(|schema| schema.rsplit('/').next());
        body["required"] = (!name.is_some_and(|name| inputs::OPTIONAL.contains(&name))).into();
    }
}

/// Adds the refusals of the server and the extractors, and gives every error its body.
fn add_errors(path: &str, operation: &mut Value) {
    let has_body = operation.get("requestBody").is_some();
    let has_name = path.ends_with("{id}") || path.ends_with("{key}");
    let is_guarded = operation["security"] != json!([{}]);
    let shared = [
        (
            "400",
            has_body || has_name,
            "The input is wrong: see `field`.",
        ),
        ("401", is_guarded, "The credentials are missing or wrong."),
        (
            "403",
            true,
            "The token may not do this, or there is none and `Host` or `Origin` is foreign.",
        ),
        ("404", path.contains("{pool}"), "There is no such pool."),
        ("408", has_body, "The body took over 10 s to arrive."),
        ("413", has_body, "The body is over 1 MiB."),
        (
            "503",
            true,
            "Muster is busy, or cannot reach its state or the pool's owner.",
        ),
    ];
    let responses = &mut operation["responses"];
    for (status, applies, description) in shared {
        if applies && responses.get(status).is_none() {
            responses[status] = json!({ "description": description });
        }
    }
    responses.sort_all_objects();
    for (status, response) in members(responses).filter(|(status, _)| status.as_str() >= "400") {
        response["content"] = json!({
            "application/problem+json": { "schema": { "$ref": "#/components/schemas/Problem" } },
        });
        if matches!(status.as_str(), "429" | "503") {
            response["headers"]["Retry-After"] = json!({
                "description": "Seconds to wait.",
                "schema": { "type": "integer", "minimum": 0 },
            });
        }
    }
}
