//! An event's HTTP request, as Sentry stores it or as an SDK sends it.

use serde_json::Value;

use super::Event;
use super::fields::{cuts, either, label, pairs};
use crate::crash::Request;

pub fn read(event: &Event) -> Option<Request> {
    let section = event.section("request");
    let request = section.data;
    if either(request, &["url", "method", "data"]).is_null() {
        return None;
    }
    let address = label(&request["url"]).unwrap_or_default();
    let (url, query_in_url) = address.split_once('?').unwrap_or((&address, ""));
    let mut query = match either(request, &["query_string", "query"]) {
        Value::String(query) => parse_query(query),
        listed => pairs(listed),
    };
    if query.is_empty() {
        query = parse_query(query_in_url);
    }
    Some(Request {
        method: label(&request["method"]).unwrap_or_default().to_uppercase(),
        url: url.to_owned(),
        query,
        headers: pairs(&request["headers"]),
        cookies: match &request["cookies"] {
            Value::String(header) => parse_cookies(header),
            listed => pairs(listed),
        },
        body: request["data"].clone(),
        cuts: cuts(&section.meta["data"]),
    })
}

fn parse_query(query: &str) -> Vec<(String, String)> {
    url::form_urlencoded::parse(query.trim_start_matches('?').as_bytes())
        .into_owned()
        .collect()
}

fn parse_cookies(header: &str) -> Vec<(String, String)> {
    let cookies = header
        .split(';')
        .filter_map(|cookie| cookie.split_once('='));
    cookies
        .map(|(name, value)| (name.trim().to_owned(), value.trim().to_owned()))
        .collect()
}
