//! What clients send to the control socket and to the metrics port.

use tte::api::{BackupsQuery, EventsQuery, FlowsQuery, Order, Reply, Request, decode, encode};
use tte::monitor::respond;
use tte_core::control::LinkMode;
use tte_core::flow::FlowKey;

use crate::{Target, texts};

pub const CONTROL: Target = Target { name: "control-socket", run: control, seeds: lines };
pub const HTTP: Target = Target { name: "metrics-http", run: http, seeds: requests };

fn control(input: &[u8]) -> bool {
    let Ok(request) = decode::<Request>(input) else { return decode::<Reply>(input).is_ok() };
    let line = encode(&request).unwrap();
    assert_eq!(line.iter().position(|&byte| byte == b'\n'), Some(line.len() - 1));
    assert_eq!(decode::<Request>(&line).unwrap(), request);
    true
}

fn lines() -> Vec<Vec<u8>> {
    let (link, limit) = (Some("eth1".to_owned()), Some(9));
    let requests = [
        Request::Status,
        Request::Explain(FlowKey::Label(16)),
        Request::Explain("2001:db8::/32".parse().unwrap()),
        Request::Order(Order { link: link.clone(), mode: LinkMode::Draining }),
        Request::Flows(FlowsQuery { link: link.clone(), active: true, limit }),
        Request::Events(EventsQuery { since: Some(1), limit }),
        Request::Backups(BackupsQuery { link, uncovered: true, limit }),
    ];
    let replies = [Reply::Status(Box::default()), Reply::Topology(Box::default())];
    requests.iter().map(encode).chain(replies.iter().map(encode)).map(Result::unwrap).collect()
}

fn http(input: &[u8]) -> bool {
    let Some(response) = respond(input, None) else { return false };
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(body.is_empty() || head.contains(&format!("Content-Length: {}\r\n", body.len())), "{response}");
    !head.starts_with("HTTP/1.1 400")
}

fn requests() -> Vec<Vec<u8>> {
    texts(["GET /metrics?a=1 HTTP/1.1\r\nHost: r1\r\nAccept: */*\r\n\r\n", "HEAD / HTTP/1.0\n\n"])
}
