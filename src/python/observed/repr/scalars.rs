//! The standard library's types whose values a reader takes as one, and the many ways to show a time zone.

use std::sync::LazyLock;

use regex::Regex;

use super::Repr;
use crate::python::syntax::Symbol;

/// By the last part of the name in a repr: the module and the name to build it with.
pub const SCALARS: &[(&str, &str, &str)] = &[
    ("Decimal", "decimal", "Decimal"),
    ("Fraction", "fractions", "Fraction"),
    ("UUID", "uuid", "UUID"),
    ("datetime", "datetime", "datetime"),
    ("date", "datetime", "date"),
    ("time", "datetime", "time"),
    ("timedelta", "datetime", "timedelta"),
    ("timezone", "datetime", "timezone"),
    ("ZoneInfo", "zoneinfo", "ZoneInfo"),
    ("PosixPath", "pathlib", "Path"),
    ("WindowsPath", "pathlib", "PureWindowsPath"),
    ("PurePosixPath", "pathlib", "PurePosixPath"),
    ("PureWindowsPath", "pathlib", "PureWindowsPath"),
    ("IPv4Address", "ipaddress", "IPv4Address"),
    ("IPv6Address", "ipaddress", "IPv6Address"),
    ("IPv4Network", "ipaddress", "IPv4Network"),
    ("IPv6Network", "ipaddress", "IPv6Network"),
    ("compile", "re", "compile"),
    ("range", "builtins", "range"),
    ("slice", "builtins", "slice"),
    ("bytearray", "builtins", "bytearray"),
];

static ZONE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"[A-Z][A-Za-z]+/[A-Za-z_/+-]+").unwrap());

#[derive(Debug, PartialEq)]
pub enum Zone {
    /// Seconds east of Greenwich.
    Offset(i64),
    Named(String),
}

pub fn is_scalar_type(symbol: &Symbol) -> bool {
    SCALARS
        .iter()
        .any(|&(_, module, name)| symbol.module == module && symbol.name == name)
}

impl Repr {
    /// The module and class of a call such as `Decimal('1.5')`.
    pub fn scalar_type(&self) -> Option<(&'static str, &'static str)> {
        let Self::Call { name, .. } = self else {
            return None;
        };
        let is_it = |(last, module, _): &&(&str, &str, &str)| {
            name == last || *name == format!("{module}.{last}")
        };
        SCALARS
            .iter()
            .find(is_it)
            .map(|&(_, module, class)| (module, class))
    }

    /// Whichever library's zone it is.
    pub fn zone(&self) -> Option<Zone> {
        let named = |text: &str| {
            Some(Zone::Named(
                ZONE.find(text.rsplit("zoneinfo/").next()?)?.as_str().into(),
            ))
        };
        let utc = Some(Zone::Offset(0));
        match self {
            Self::Name(name) if matches!(&**name, "datetime.timezone.utc" | "datetime.UTC") => utc,
            Self::Opaque(text) if text == "<UTC>" => utc,
            Self::Opaque(text)
                if text.starts_with("<DstTzInfo ") || text.starts_with("<StaticTzInfo ") =>
            {
                named(text)
            }
            Self::Call {
                name,
                arguments,
                text,
            } => {
                let number = arguments
                    .iter()
                    .find_map(|(_, value)| value.literal()?.as_int());
                match name.rsplit('.').next()? {
                    "tzutc" | "tzlocal" => utc,
                    "tzoffset" => number.map(Zone::Offset),
                    "TzInfo" => number.map(Zone::Offset).or(utc),
                    "FixedOffset" => number.map(|minutes| Zone::Offset(minutes.saturating_mul(60))),
                    "tzfile" => named(text).or(utc),
                    "ZoneInfo" => named(text),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// Two dates, decimals or the like are one value, or differ as a whole. `None` for any other pair.
    pub(super) fn is_same_scalar(&self, other: &Self) -> Option<bool> {
        let (
            Self::Call { arguments: own, .. },
            Self::Call {
                arguments: others, ..
            },
        ) = (self, other)
        else {
            return None;
        };
        self.scalar_type().and(other.scalar_type())?;
        Some(own.iter().zip(others).all(|((key, a), (other_key, b))| {
            key == other_key && (a == b || a.zone().is_some_and(|zone| Some(zone) == b.zone()))
        }))
    }
}
