//! Stand-ins for dates and times of day. Code compares them, so their order stays, and roughly their distances.

use std::sync::LazyLock;

use chrono::{Datelike, NaiveDate, NaiveTime, TimeDelta, Timelike};
use regex::Regex;

const BASE: NaiveDate = NaiveDate::from_ymd_opt(2024, 1, 15).unwrap();
/// What lay ahead of the crash must still lie ahead whenever the test runs.
const FUTURE: NaiveDate = NaiveDate::from_ymd_opt(2099, 1, 15).unwrap();
/// An exact distance to a date further off, such as a birth, would give that date away.
const NEAR_DAYS: i64 = 400;

static DATE: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\d{4}-\d\d-\d\d").unwrap());

pub fn date(text: &str) -> Option<NaiveDate> {
    text.parse()
        .ok()
        .filter(|_| text.len() == 10 && is_inside(text))
}

pub fn time(text: &str) -> Option<NaiveTime> {
    let format = if text.len() == 5 { "%H:%M" } else { "%H:%M:%S" };
    NaiveTime::parse_from_str(text, format)
        .ok()
        .filter(|_| matches!(text.len(), 5 | 8))
}

pub fn is_inside(text: &str) -> bool {
    DATE.is_match(text)
}

/// The ends of a calendar, midnight and noon.
pub fn is_ordinary(text: &str) -> bool {
    ["0001-01-01", "1970-01-01", "9999-12-31", "23:59:59"].contains(&text)
        || time(text).is_some_and(|time| time.num_seconds_from_midnight() % (12 * 3600) == 0)
}

/// Best first. `anchor` is the test's latest date that is not after the crash.
pub fn for_date(date: NaiveDate, anchor: NaiveDate) -> Vec<String> {
    let days = (date - anchor).num_days();
    let unit = 10i64.pow(days.abs().max(1).ilog10());
    let from = |base: NaiveDate, days| base.checked_add_signed(TimeDelta::days(days));
    let is_near = days.abs() <= NEAR_DAYS;
    // In a leap year if it was one, for the sake of February.
    let years = match if is_near { anchor } else { date } {
        day if day.leap_year() => 2020 - day.year(),
        day => 2021 - day.year(),
    };
    let choices = [
        from(if days > 0 { FUTURE } else { BASE }, days / unit * unit),
        from(BASE, days).filter(|_| is_near),
        NaiveDate::from_ymd_opt(2020, 1, date.day()),
        NaiveDate::from_ymd_opt(2020, date.month(), 15),
        date.with_year(date.year() + years),
        NaiveDate::from_ymd_opt(date.year(), 1, 15),
    ];
    choices
        .into_iter()
        .flatten()
        .map(|it| it.to_string())
        .collect()
}

/// Best first. `rank` counts the test's earlier times.
pub fn for_time(time: NaiveTime, rank: usize, length: usize) -> Vec<String> {
    let choices = [
        (9 + rank as u32 % 14, 0),
        (time.hour(), 0),
        (time.hour(), time.minute()),
    ];
    let written =
        |(hour, minute): (u32, u32)| format!("{hour:02}:{minute:02}:00")[..length].to_owned();
    choices.map(written).into()
}
