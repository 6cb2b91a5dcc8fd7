//! Values that only the code's own conditions and uses can tell.

use super::story::Story;
use crate::model::finding::RefusalCode;

const LOANS: &str = r#"
class Reader:
    def __init__(self, name):
        self.name = name

class Loan:
    def __init__(self, reader, guarantor):
        self.reader, self.guarantor = reader, guarantor
        self.renewals, self.days, self.notes = 0, 0, {}

    def is_overdue(self):
        return self.renewals > 16 and self.notes.get("shelf") == "reserved"

def pace(loan):
    if not loan.is_overdue():
        return 0
    return 30 / loan.days

def label(loan):
    return f"{loan.reader.name} for {loan.guarantor.name}"
"#;

#[tokio::test(flavor = "multi_thread")]
async fn a_condition_inside_a_predicate_is_solved_for_an_opaque_object() {
    let trigger = "loan = Loan(None, None)\nloan.renewals, loan.notes = 40, {'shelf': 'reserved'}\npace(loan)";
    let story = Story::plain(LOANS, trigger).await;

    let test = story.goes_green("loan.days\n", "(loan.days or 1)\n").await;

    assert!(
        test.test_source.contains("renewals = 17"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn two_operands_that_the_event_cannot_tell_apart_are_refused() {
    let story = Story::plain(LOANS, "label(Loan(Reader('Ada'), None))").await;

    let refusal = story.refusal().await;

    assert_eq!(refusal.code, RefusalCode::ValuesMissing);
    assert!(refusal.message.contains("fails alike"), "{refusal:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recorded_none_is_the_cause_and_not_a_client_that_start_up_makes() {
    let source = "store = None\n\ndef start():\n    global store\n    store = {'a': 1}\n
def quota(limits) -> str:\n    return str(store.get('a') + limits.get('extra', 0))\n";
    let story = Story::plain(source, "start()\nquota(None)").await;

    let test = story.goes_green("limits.get", "(limits or {}).get").await;

    for line in ["start()", "assert isinstance(result, str)"] {
        assert!(test.test_source.contains(line), "{}", test.test_source);
    }
}
