//! Has ruff's formatter lay a test out as the repository's own formatter would.

use ruff_formatter::{IndentStyle, LineWidth};
use ruff_python_ast::PythonVersion;
use ruff_python_formatter::{PyFormatOptions, QuoteStyle, format_module_source};

use crate::python::plan::writer::Style;

/// What is no Python stays as it is: the run that confirms it then says what is wrong.
pub fn formatted(source: String, style: &Style) -> String {
    let width = u16::try_from(style.width)
        .ok()
        .and_then(|width| LineWidth::try_from(width).ok());
    let options = PyFormatOptions::default()
        .with_target_version(PythonVersion::PY39)
        .with_line_width(width.unwrap_or_default())
        .with_indent_style(if style.has_tabs {
            IndentStyle::Tab
        } else {
            IndentStyle::Space
        })
        .with_quote_style(if style.has_single_quotes {
            QuoteStyle::Single
        } else {
            QuoteStyle::Double
        });
    format_module_source(&source, options).map_or(source, |printed| printed.into_code())
}
