//! What production asked of other services, from the breadcrumbs.

use crate::crash::{Breadcrumb, Crash};

#[derive(Debug, Clone)]
pub struct HttpCall {
    pub path: String,
    /// Absent where no reply came.
    pub status: Option<i64>,
}

pub fn path_of_url(url: &str) -> String {
    let before_query = || url.split('?').next().unwrap_or_default().to_owned();
    url::Url::parse(url).map_or_else(|_| before_query(), |url| url.path().to_owned())
}

pub(super) fn http_calls(crash: &Crash) -> Vec<HttpCall> {
    let call = |crumb: &Breadcrumb| {
        let field = |names: &[&str]| names.iter().find_map(|name| crumb.data.get(*name));
        Some(HttpCall {
            path: path_of_url(field(&["url", "url.full"])?.as_str()?),
            status: field(&["http.response.status_code", "status_code"])
                .and_then(|status| status.as_i64()),
        })
    };
    latest(crash, &["httplib", "http"])
        .filter_map(call)
        .collect()
}

pub(super) fn redis_commands(crash: &Crash) -> Vec<String> {
    latest(crash, &["redis"])
        .filter_map(|crumb| crumb.message.clone())
        .collect()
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
