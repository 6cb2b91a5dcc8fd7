//! A git patch that adds one file. It holds no date and no author, so the same test gives the same bytes.

pub fn adding(path: &str, content: &str) -> String {
    let (before, after) = (quoted(&format!("a/{path}")), quoted(&format!("b/{path}")));
    let mut patch = format!("diff --git {before} {after}\nnew file mode 100644\n");
    let lines: Vec<_> = content.split_inclusive('\n').collect();
    if lines.is_empty() {
        return patch;
    }
    // Git ends a name that holds a space with a tab, to set it off from the date that other diffs have there.
    let end = if path.contains(' ') { "\t" } else { "" };
    patch.push_str(&format!(
        "--- /dev/null\n+++ {after}{end}\n@@ -0,0 +1,{} @@\n",
        lines.len()
    ));
    patch.extend(lines.into_iter().flat_map(|line| ["+", line]));
    if !content.ends_with('\n') {
        patch.push_str("\n\\ No newline at end of file\n");
    }
    patch
}

/// As git quotes a name: in C's syntax, where it holds anything unusual.
fn quoted(name: &str) -> String {
    let is_plain = |byte: u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\');
    if name.bytes().all(is_plain) {
        return name.to_owned();
    }
    let escape = |byte| {
        if is_plain(byte) {
            char::from(byte).to_string()
        } else {
            format!("\\{byte:03o}")
        }
    };
    format!("\"{}\"", name.bytes().map(escape).collect::<String>())
}
