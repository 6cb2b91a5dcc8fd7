//! The standard library's types whose values a reader takes as one.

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

pub fn is_scalar_type(symbol: &Symbol) -> bool {
    SCALARS
        .iter()
        .any(|&(_, module, name)| symbol.module == module && symbol.name == name)
}
