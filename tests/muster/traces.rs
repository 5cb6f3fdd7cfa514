//! Traces as people have them.

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{assert_has, run};

/// Returns the status, the JSON and the errors.
async fn simulate(trace: impl AsRef<[u8]>, flags: &str) -> (i32, Value, String) {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("t.csv"), trace).unwrap();
    let line = format!("simulate --trace t.csv --model invoke --json {flags}");
    let ran = run(folder.path(), &line.split_whitespace().collect::<Vec<_>>()).await;
    (ran.status, ran.json(), ran.stderr)
}

/// The figures of a run that must succeed.
async fn figures(trace: impl AsRef<[u8]>, flags: &str) -> Value {
    let (status, mut json, errors) = simulate(&trace, flags).await;
    assert_eq!(
        status,
        0,
        "{errors}{}",
        String::from_utf8_lossy(trace.as_ref())
    );
    json["read_as"].take();
    json
}

#[tokio::test]
async fn the_same_tasks_give_the_same_results_however_they_are_written() {
    let plain = "at,duration\n0,1.5\n12.5,0.25\n70,90\n";
    let expected = figures(plain, "").await;
    assert_eq!(expected["tasks"], 3);
    assert!((161.0..166.0).contains(&expected["seconds"].as_f64().unwrap()));

    for (trace, flags) in [
        ("0,1.5\n12.5,0.25\n70,90", ""),
        ("0 1.5\n12.5   0.25\n70 90", ""),
        (
            "a,1.5,0\nb,0.25,12.5\nc,90,70",
            "--time-column 3 --duration-column 2",
        ),
        (
            "\u{feff}Jobs, 2024\r\n\r\nTime;Run time (s)\r\n70;90\r\n;\r\n0;1,5\r\n12,5;0,25\r\nTotal;91,75\r\n",
            "",
        ),
        (
            "sep=;\nat;duration\n0;1.5\n# a pause\n12.5;0.25\nat;duration\n70;90",
            "",
        ),
        (
            "at\tduration\nms\tms\n0\t1500\n12500\t250\n70000\t90000",
            "",
        ),
        ("at,duration\n-,-\n0,1.5s\n12.5,250 ms\n70,1m 30s", ""),
        ("at,duration\n0,PT1.5S\n12.5,0:00:00.25\n70,00:01:30", ""),
        (
            "x,y\n0,\"1,500\"\n12500,250\n70000,\"90,000\"",
            "--time-column X --duration-column y --time-unit ms --duration-unit ms --decimal point",
        ),
        (
            "ts,durationMs,retry_count\n1700000000,1500,7\n1700000012.5,250,7\n1700000070,90000,7",
            "",
        ),
        (
            "ts,duration\n1700000000000,1.5\n1700000012500,0.25\n1700000070000,90",
            "",
        ),
        (
            "ts,duration\n1700000000000000,1.5\n1700000012500000,0.25\n1700000070000000,90",
            "",
        ),
        (
            "ts,duration\n1700000000000000000,1.5\n1700000012500000000,0.25\n1700000070000000000,90",
            "",
        ),
        (
            "created,took\n2024-03-01T23:59:00Z,1.5\n2024-03-02T00:59:12.5+01:00,0.25\n2024-03-01 19:00:10-05,90",
            "",
        ),
        (
            "date,time,duration\n3/12/2024,11:59:00 PM,1.5\n3/12/2024,11:59:12.5 PM,0.25\n3/13/2024,12:00:10 AM,90",
            "",
        ),
        (
            "time,duration\n01/02/2024 23:59,1.5\n01/02/2024 23:59:12.5,0.25\n02/02/2024 0:00:10,90",
            "--date-order dmy",
        ),
        (
            "time|duration\n16/Nov/2023:18:17:00 +0000|1.5\nThu, 16 Nov 2023 18:17:12.5 GMT|0.25\nThu Nov 16 18:18:10 UTC 2023|90",
            "",
        ),
        (
            "enqueued_at,started_at,finished_at\n9:00:00,9:00:01,9:00:02.5\n9:00:12.5,9:00:13,9:00:13.25\n9:01:10,9:02:00,9:03:30",
            "",
        ),
        (
            "{\"at\":0,\"duration\":1.5}\n\n{\"duration\":\"250ms\",\"at\":12.5}\n{\"at\":70,\"duration\":90}",
            "--duration-unit s",
        ),
        (
            "```json\n[{\"at\":0,\"job\":{\"ms\":1500}},\n{\"at\":12.5,\"job\":{\"ms\":250}},{\"at\":70,\"job\":{\"ms\":9e4}}]\n```",
            "--duration-column job.ms",
        ),
    ] {
        assert_eq!(figures(trace, flags).await, expected, "{trace}");
    }
    let utf16: Vec<_> = plain.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(figures(utf16, "").await, expected);
    let code_page = b"at,duration (\xb5s)\n0,1500000\n12.5,250000\n70,90000000";
    assert_eq!(figures(code_page, "").await, expected);
}

#[tokio::test]
async fn seconds_keep_their_start_and_dates_begin_at_the_first_task() {
    let end = async |trace| {
        figures(trace, "--task-time 2s").await["seconds"]
            .as_f64()
            .unwrap()
    };
    let dated =
        end("TIMESTAMP,ContextTokens,GeneratedTokens\n2023-11-16 18:17:03.9799600,4808,10\n").await;
    assert_eq!(dated, 3.0);
    assert_eq!(end("at\n600\n").await, 600.0 + dated);
}

#[tokio::test]
async fn counts_are_spread_over_their_period_by_the_seed() {
    let trace = "minute,requests\n0,40\n3,60\n1,0\n";
    let first = figures(trace, "--task-time 1s").await;
    assert_eq!(first["tasks"], 100);
    assert!((225.0..250.0).contains(&first["seconds"].as_f64().unwrap()));
    assert_eq!(
        figures("minute,requests\n0,40\n1,0\n3,60\n", "--task-time 1s").await,
        first
    );
    assert_ne!(
        figures(trace, "--task-time 1s --seed 2").await["seconds"],
        first["seconds"]
    );
    assert!(
        figures(trace, "--task-time 1s --period 0s").await["seconds"]
            .as_f64()
            .unwrap()
            < 190.0
    );
    assert_eq!(
        figures(trace, "--task-time 1s --count-column none").await["tasks"],
        3
    );
    assert_eq!(
        figures("at,requests_per_second\n0,0.5\n60,2", "--task-time 1s").await["tasks"],
        150
    );
}

#[tokio::test]
async fn what_is_ambiguous_or_wrong_is_refused_with_its_line_and_mend() {
    for (trace, line, says) in [
        (
            "at,duration\n\n01/02/2024 10:00,1",
            3,
            &["01/02/2024", "--date-order"][..],
        ),
        (
            "at,duration\n13/02/2024,1\n02/13/2024,1",
            3,
            &["02/13/2024", "other order"],
        ),
        ("at;duration\n5;2\n1.234;1", 3, &["1.234", "--decimal"]),
        ("at;duration\n0,5;2\n0.75;1", 3, &["0.75", "decimal mark"]),
        (
            "timestamp,created_at,duration\n1,2,3",
            1,
            &["`timestamp` or `created_at`", "--time-column"],
        ),
        (
            "at,duration,latency\n1,2,3",
            1,
            &["`duration` or `latency`", "--duration-column"],
        ),
        ("0,5\n60,7", 1, &["--duration-column 2", "--count-column 2"]),
        ("at,tokens,user\n1,2,x", 1, &["--task-time"]),
        (
            "date,duration\n45352.39,1",
            2,
            &["45352.39", "--time-unit d"],
        ),
        ("ts,duration\n1.71041E+12,1", 2, &["rounded"]),
        (
            "at,duration\n2024-03-01T10:00Z,1\n2024-03-01T10:01,1",
            3,
            &["time zone"],
        ),
        ("at,duration\n23:59:00,1\n00:01:00,1", 3, &["midnight"]),
        ("at,duration\n0,5ms\n1,7", 3, &["`7`", "--duration-unit"]),
        ("at,duration\n0,1\n#DIV/0!,1", 3, &["#DIV/0!"]),
        ("at,duration\n0,1\n-,1", 3, &["`-`"]),
        ("at,duration\n0,NaN", 2, &["NaN", "not a duration"]),
        ("at,duration\n0,-1", 2, &["negative"]),
        ("at,duration\n0,\n1,2", 2, &["`duration` is empty"]),
        ("at,duration\n0,1\n1,2,5", 3, &["3 cells"]),
        ("at,duration,note\n0,1,\"a\n1,2,b\n", 2, &["never closed"]),
        ("at,duration\n0,1e9", 2, &["7d"]),
        ("at,duration\n0,1\n1,1\n1700000000,1", 4, &["400 days"]),
        ("at,count,duration\n0,1,1\n60,1e12,1", 3, &["50 million"]),
        (
            "at,count,duration\n0,1,1\n60,1,1\n140,1,1",
            4,
            &["--period"],
        ),
        ("at,duration", 1, &["no rows"]),
        (
            "{\"at\":0,\"duration\":1}\n{\"at\":1,",
            2,
            &["not valid JSON"],
        ),
    ] {
        let (status, json, errors) = simulate(trace, "").await;
        assert_eq!(
            (status, &json["error"]["line"]),
            (2, &line.into()),
            "{trace}\n{errors}"
        );
        assert_has(&errors, says);
    }
    for (bytes, says) in [
        (&b""[..], "no rows"),
        (b"\x1f\x8b\x08", "unpack"),
        (b"PK\x03\x04", "save the sheet"),
        (b"\x7fELF\0\0", "not text"),
    ] {
        let (status, _, errors) = simulate(bytes, "").await;
        assert_eq!(status, 2);
        assert_has(&errors, &[says]);
    }
}
