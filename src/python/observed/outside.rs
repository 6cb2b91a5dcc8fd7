//! What production asked of other services, from the breadcrumbs and the recording.

use super::repr::Repr;
use crate::crash::recording::Command;
use crate::crash::{Breadcrumb, Crash};

#[derive(Debug, Clone)]
pub struct HttpCall {
    pub path: String,
    /// Absent where no reply came.
    pub status: Option<i64>,
    /// Only a recording has it.
    pub body: Option<Repr>,
}

pub fn path_of_url(url: &str) -> String {
    let before_query = || url.split('?').next().unwrap_or_default().to_owned();
    url::Url::parse(url).map_or_else(|_| before_query(), |url| url.path().to_owned())
}

pub(super) fn http_calls(crash: &Crash) -> Vec<HttpCall> {
    let call = |crumb: &Breadcrumb| {
        let field = |names: &[&str]| names.iter().find_map(|name| crumb.data.get(*name));
        Some(HttpCall {
            body: None,
            path: path_of_url(field(&["url", "url.full"])?.as_str()?),
            status: field(&["http.response.status_code", "status_code"])
                .and_then(|status| status.as_i64()),
        })
    };
    let mut calls: Vec<HttpCall> = latest(crash, &["httplib", "http"])
        .filter_map(call)
        .collect();
    for reply in crash.recording().iter().flat_map(|it| &it.replies) {
        let path = reply.path.as_str().unwrap_or_default().to_owned();
        let answered = HttpCall {
            path,
            status: reply.status,
            body: Some(Repr::from_local(&reply.body)),
        };
        match calls
            .iter_mut()
            .find(|it| it.path == answered.path && it.body.is_none())
        {
            Some(call) => *call = answered,
            None => calls.push(answered),
        }
    }
    calls
}

pub(super) fn redis_commands(crash: &Crash) -> Vec<String> {
    latest(crash, &["redis"])
        .filter_map(|crumb| crumb.message.clone())
        .collect()
}

pub(super) fn redis_answers(crash: &Crash) -> Vec<(String, Repr)> {
    let answer = |command: &Command| {
        let name = Repr::from_local(&command.name).text()?;
        let key = Repr::from_local(&command.key)
            .text()
            .filter(|_| name == "GET");
        Some((key.unwrap_or(name), Repr::from_local(&command.answer)))
    };
    let commands = crash.recording().into_iter().flat_map(|it| &it.commands);
    commands.filter_map(answer).collect()
}

fn latest<'a>(crash: &'a Crash, categories: &[&str]) -> impl Iterator<Item = &'a Breadcrumb> {
    let is_wanted = |crumb: &&Breadcrumb| {
        crumb
            .category
            .as_deref()
            .is_some_and(|it| categories.contains(&it))
    };
    crash.breadcrumbs.iter().rev().filter(is_wanted)
}
