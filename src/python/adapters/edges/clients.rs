//! Any other library that reaches for a service, such as boto3, Kafka's or gRPC's: its call gets an answer.

use crate::python::adapters::pass::{Pass, Passes, Propose, Situation};
use crate::python::adapters::runtime::place::Place;
use crate::python::budget;
use crate::python::plan::writer::{Doc, Writer};
use crate::python::plan::{Certainty, Edit, Kind, Node, Part, Repair, ValueSpec};
use crate::python::probe::OutsideCall;
use crate::python::syntax::literal::is_dotted_name;
use crate::python::syntax::{Expr, Symbol};

pub struct Clients;

/// Its one child is the answer. Without one it gives a mock, as a constructor must.
#[derive(Debug)]
struct Answered {
    target: String,
    is_async: bool,
}

impl Passes for Clients {
    const PASSES: &[Pass<Self>] = &[Pass {
        name: "answer-client",
        obstacle: "A library reaches for another service, and no transport's stand-in fits it.",
        propose: Propose::Repair(Self::answer_client),
    }];
}

impl Clients {
    fn answer_client(&self, at: &Situation) -> Vec<Repair> {
        let Situation { scene, report, .. } = *at;
        let line = report.trail.first();
        let caller = line.and_then(|it| scene.code.file(&it.file));
        let statement = line.and_then(|it| caller.as_ref()?.statement_at(it.line));
        let called: Vec<&Expr> = (statement.iter().flat_map(|it| it.expressions()))
            .filter_map(|expression| match expression {
                Expr::Call(called, _) => Some(&**called),
                _ => None,
            })
            .collect();
        let names: Vec<&str> = called.iter().filter_map(|it| it.last_name()).collect();
        let mut shown = scene.values_from(&names);
        shown.retain(|it| !names.is_empty() && it.identity().is_none());
        let recorded = shown.into_iter().take(budget::RECORDED_VALUES).map(|seen| {
            let answer = scene.build(ValueSpec::new("answer", 0).showing(seen));
            // The locals may have kept only a part, so repairs may add to it.
            Node {
                certainty: Certainty::Likely,
                ..answer
            }
        });
        let answers: Vec<Node> = recorded
            .chain([Node::new(Kind::Dict, Vec::new()).made_up()])
            .collect();
        if let Some(keys) = aws_keys(at) {
            return vec![keys];
        }
        let mut repairs = Vec::new();
        for OutsideCall {
            module,
            name,
            is_async,
        } in &report.unanswered
        {
            // A class is replaced where the code names it, since an object that was never set up is of no use.
            let (target, answers) = match name.strip_suffix(".__init__") {
                Some(class) => {
                    let named = called.iter().find(|it| it.last_name() == Some(class));
                    let target = named
                        .and_then(|it| Some(format!("{}.{}", caller.as_ref()?.name, it.dotted()?)));
                    (target.unwrap_or_default(), &[][..])
                }
                None => (format!("{module}.{name}"), &answers[..]),
            };
            let answered = |answer: Option<&Node>| {
                let part = Answered {
                    target: target.clone(),
                    is_async: *is_async,
                };
                let children = Vec::from_iter(answer.map(|it| it.clone().keyword("answer")));
                vec![Edit::arrange(Node::of(part, children))]
            };
            if is_dotted_name(&target) && !scene.code.provides(module) {
                repairs.extend(answers.iter().map(Some).chain([None]).map(answered));
            }
        }
        repairs
    }
}

/// Without them, boto3 asks the machine's metadata service as it makes a client.
fn aws_keys(at: &Situation) -> Option<Repair> {
    let call = at.report.unanswered.first()?;
    let key =
        |name: &str| Place::Variable(name.into()).set(at.plan, Node::str("example").made_up());
    (call.module.starts_with("boto3") && at.report.side_effect.is_some()).then(|| {
        ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
            .map(key)
            .into()
    })
}

impl Part for Answered {
    fn write(&self, node: &Node, writer: &mut Writer) -> Option<Doc> {
        let class = if self.is_async {
            "mock.AsyncMock"
        } else {
            "mock.MagicMock"
        };
        let class = writer.name(&Symbol::new("unittest", class));
        let answer = node
            .children
            .first()
            .map(|it| writer.short(it, 30).after("return_value="));
        writer.patch(&self.target, Doc::call(class, Vec::from_iter(answer)));
        None
    }

    fn label(&self) -> String {
        format!("a stand-in for `{}`", self.target)
    }
}
