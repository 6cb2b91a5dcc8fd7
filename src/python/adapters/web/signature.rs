//! Signs a request anew, with the key that the application has wherever the test runs.

use std::rc::Rc;
use std::sync::LazyLock;

use regex::Regex;

use super::{request, secret};
use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Edit, Node, Part, Plan, Repair};
use crate::python::probe::{Entry, KeySource, Signature};
use crate::python::syntax::literal::{Literal, is_identifier};

static STAMPED: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^(\w{0,4}:)?(\d{9,10})([.:])").unwrap());
static DIGEST: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"[0-9a-f]{32,}|[A-Za-z0-9+/]{26,}={1,2}").unwrap());

pub struct Signatures;

/// A header's value.
#[derive(Debug, Clone)]
pub struct Signed {
    key: KeySource,
    algorithm: String,
    /// What is signed before the body, and the header: each the inside of an f-string, of harmless characters.
    prefix: String,
    template: String,
    is_base64: bool,
}

impl Passes for Signatures {
    const PASSES: &[Pass<Self>] = &[Pass {
        name: "sign-request",
        obstacle: "The request's signature or secret does not match the key that the tests have.",
        propose: Propose::Repair(Self::sign_request),
    }];
}

impl Signatures {
    fn sign_request(&self, at: &Situation) -> Vec<Repair> {
        let Situation { plan, report, .. } = *at;
        let mut repairs = Vec::new();
        let mismatch = report.journal.iter().rev().find_map(|entry| match entry {
            Entry::Mismatch { left, right } => Some([left, right]),
            _ => None,
        });
        for entry in report.journal.iter().filter(|_| !plan.has::<Signed>()) {
            if let Entry::Signature(signature) = entry {
                repairs.extend(sign(plan, signature, mismatch));
            }
        }
        // A made-up secret, or its stored hash, becomes what it was compared with.
        for (own, other) in mismatch
            .into_iter()
            .flat_map(|[left, right]| [(left, right), (right, left)])
            .filter(|_| repairs.is_empty())
            .collect::<Vec<_>>()
        {
            for (path, node) in plan
                .root
                .walk()
                .into_iter()
                .filter(|(_, node)| node.is_guess())
            {
                let before = node
                    .literal()
                    .and_then(Literal::as_str)
                    .and_then(|text| text.strip_suffix(own.as_str()));
                repairs.extend(before.filter(|_| !own.is_empty()).map(|before| {
                    vec![Edit::Replace(
                        path,
                        Node::str(format!("{before}{other}")).deduced().made_up(),
                    )]
                }));
            }
        }
        repairs
    }
}

fn sign(plan: &Plan, signature: &Signature, mismatch: Option<[&String; 2]>) -> Vec<Repair> {
    let Some((key, at)) = signature
        .key
        .clone()
        .filter(secret::is_nameable)
        .zip(plan.act().position("headers"))
    else {
        return Vec::new();
    };
    let stamp = STAMPED.captures(&signature.message);
    let prefix = stamp.as_ref().map(|stamp| {
        format!(
            "{}{{timestamp}}{}",
            stamp.get(1).map_or("", |start| start.as_str()),
            &stamp[3]
        )
    });
    let headers = plan.act().children[at]
        .children
        .iter()
        .enumerate()
        .filter_map(|(index, header)| {
            Some((vec![0, at, index], header, header.literal()?.as_str()?))
        });
    let mut repairs = Vec::new();
    for (path, header, text) in headers.clone() {
        let name = header.label().unwrap_or_default().to_lowercase();
        if !["sign", "hmac"].iter().any(|word| name.contains(word)) && !DIGEST.is_match(text) {
            continue;
        }
        let expected = mismatch
            .into_iter()
            .flatten()
            .find(|side| side.contains(&signature.hex));
        let shown = if DIGEST.is_match(text) {
            text
        } else {
            expected.map_or(&*signature.hex, String::as_str)
        };
        let Some(digest) = DIGEST.find(shown) else {
            continue;
        };
        let is_harmless = shown[..digest.start()]
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "=,:._ -".contains(c));
        let start = stamp
            .as_ref()
            .map_or(shown[..digest.start()].to_owned(), |stamp| {
                shown[..digest.start()].replace(&stamp[2], "{timestamp}")
            });
        let signed = Signed {
            key: key.clone(),
            algorithm: signature.algorithm.clone(),
            prefix: prefix.clone().unwrap_or_default(),
            template: format!("{start}{{digest}}"),
            is_base64: digest.as_str().ends_with('='),
        };
        let mut repair = vec![Edit::Replace(
            path,
            Node::of(signed.clone(), Vec::new()).inferred(),
        )];
        for (path, ..) in headers
            .clone()
            .filter(|(.., text)| stamp.as_ref().is_some_and(|stamp| stamp[2] == **text))
        {
            repair.push(Edit::Replace(
                path,
                Node::of(
                    Signed {
                        template: "{timestamp}".into(),
                        ..signed.clone()
                    },
                    Vec::new(),
                )
                .inferred(),
            ));
        }
        repairs.extend((is_harmless && is_identifier(&signature.algorithm)).then_some(repair));
    }
    repairs
}

impl Part for Signed {
    fn reworded(&self, change: &mut dyn FnMut(&str) -> String) -> Option<Rc<dyn Part>> {
        Some(Rc::new(Self {
            prefix: change(&self.prefix),
            template: change(&self.template),
            ..self.clone()
        }))
    }

    fn write(&self, _: &Node, writer: &mut Writer) -> Option<Doc> {
        let body = request::signed_body(&writer.root.children[0], writer)?;
        let fill = |text: &str, writer: &mut Writer| match text.contains("{timestamp}") {
            true => text.replace(
                "timestamp",
                &writer.once("timestamp", |writer| {
                    let time = writer.module("time");
                    writer.bind("timestamp", format!("int({time}.time())").into())
                }),
            ),
            false => text.to_owned(),
        };
        let message = if self.prefix.is_empty() {
            body
        } else {
            format!("f\"{}\".encode() + {body}", fill(&self.prefix, writer))
        };
        let digest = writer.once("digest", |writer| {
            let (hmac, key) = (writer.module("hmac"), secret::read(&self.key, writer));
            let encoding = if self.key.is_text { ".encode()" } else { "" };
            let key = writer.bind("key", (key + encoding).into());
            let mac = Doc::call(
                format!("{hmac}.new"),
                vec![
                    key.into(),
                    message.into(),
                    Literal::str(&self.algorithm).to_string().into(),
                ],
            );
            let mac = writer.bind("signature", mac);
            if self.is_base64 {
                format!(
                    "{}.b64encode({mac}.digest()).decode()",
                    writer.module("base64")
                )
            } else {
                format!("{mac}.hexdigest()")
            }
        });
        Some(match &*self.template {
            "{digest}" => digest.into(),
            template => format!(
                "f\"{}\"",
                fill(template, writer).replace("{digest}", &format!("{{{digest}}}"))
            )
            .into(),
        })
    }

    fn label(&self) -> String {
        "a fresh signature".into()
    }
}
