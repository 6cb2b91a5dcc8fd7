//! Sends signed webhooks as fast as they are answered. It writes HTTP by hand, to leave the cores to the server.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::rig::Rig;

pub const SECRET: &str = "client-secret-of-the-benchmark";
pub const BILLS: &str = include_str!("../../tests/service/fixtures/ledger/ledger/bills.py");
/// Brings the event to about 10 KB, the median of real ones.
const BREADCRUMBS: usize = 68;
/// Issues of one bug would join one case, and only the first be searched. So each of this many is in a file of its own.
pub const BUGS: u64 = 256;
const FILE: &str = "FILE";
const ISSUE: &str = "ISSUE";

static NEXT_ISSUE: AtomicU64 = AtomicU64::new(1);

/// A crash that reproduces, once its file and its issue are filled in. Those come last.
pub fn event() -> String {
    let lines: Vec<_> = BILLS.lines().collect();
    let frame = json!({
        "function": "split_bill", "in_app": true,
        "lineno": 2, "pre_context": lines[..1], "context_line": lines[1], "post_context": lines[2..],
        "vars": {"total_cents": "4200", "guests": [], "receipt_to": "'the table'"},
        "module": format!("ledger.bills_{FILE}"), "abs_path": format!("/srv/ledger/bills_{FILE}.py"),
    });
    let crumb = |step: usize| json!({"category": "ledger.orders", "level": "info", "type": "log", "timestamp": 1_780_000_000 + step, "message": format!("added dish {step} to the open order of the table")});
    let exception = json!({"type": "ZeroDivisionError", "value": "integer division or modulo by zero", "stacktrace": {"frames": [frame]}});
    let event = json!({
        "platform": "python", "level": "error", "environment": "production", "project": 1, "timestamp": 1_780_000_100,
        "breadcrumbs": {"values": Value::from_iter((0..BREADCRUMBS).map(crumb))},
        "exception": {"values": [exception]},
        "issue_id": ISSUE,
    });
    json!({"action": "triggered", "data": {"event": event}}).to_string()
}

pub struct Sender<'a> {
    rig: &'a Rig,
    /// What all events begin with, and the signature's state there.
    start: String,
    signing: Hmac<sha2::Sha256>,
    end: String,
}

impl<'a> Sender<'a> {
    pub fn new(rig: &'a Rig) -> Self {
        let mut start = event();
        let end = start.split_off(start.find(FILE).unwrap());
        Self {
            rig,
            signing: Hmac::new_from_slice(SECRET.as_bytes())
                .unwrap()
                .chain_update(&start),
            start,
            end,
        }
    }

    /// Until `count` are sent or `time` is up. Gives how long each answer took.
    pub async fn send(
        &self,
        connections: usize,
        count: u64,
        time: Duration,
        distinct: bool,
    ) -> Vec<Duration> {
        let (began, left) = (Instant::now(), Cell::new(count));
        let connection = async || {
            let (mut stream, mut times) = (
                BufReader::new(TcpStream::connect(&self.rig.address).await.unwrap()),
                Vec::new(),
            );
            stream.get_ref().set_nodelay(true).unwrap();
            while left.get() > 0 && began.elapsed() < time {
                left.set(left.get() - 1);
                let sent = Instant::now();
                self.exchange(
                    &mut stream,
                    if distinct {
                        NEXT_ISSUE.fetch_add(1, Ordering::Relaxed)
                    } else {
                        0
                    },
                )
                .await;
                times.push(sent.elapsed());
            }
            times
        };
        futures_util::future::join_all((0..connections).map(|_| connection()))
            .await
            .concat()
    }

    async fn exchange(&self, stream: &mut BufReader<TcpStream>, issue: u64) {
        let start = &self.start;
        let end = (self.end)
            .replace(FILE, &(issue % BUGS).to_string())
            .replace(ISSUE, &issue.to_string());
        let request = format!(
            "POST /webhooks/sentry/{} HTTP/1.1\r\nHost: localhost\r\nSentry-Hook-Resource: event_alert\r\n\
             Sentry-Hook-Signature: {}\r\nContent-Length: {}\r\n\r\n{start}{end}",
            self.rig.installation,
            hex::encode(
                self.signing
                    .clone()
                    .chain_update(&end)
                    .finalize()
                    .into_bytes()
            ),
            start.len() + end.len(),
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut head = String::new();
        while stream.read_line(&mut head).await.unwrap() > "\r\n".len() {}
        assert!(head.starts_with("HTTP/1.1 202"), "{head}");
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: "))
            .unwrap();
        stream
            .read_exact(&mut vec![0; length.parse().unwrap()])
            .await
            .unwrap();
    }
}
