//! Cases in Postgres. The rules are in `crate::cases`; this stores their answers and queues their steps.

mod actions;
mod books;
mod filing;
mod view;
mod watch;

pub use actions::{Action, Objection};
pub(super) use books::{Books, Record};
pub use filing::{Filed, Release, Traits};
pub use view::{CaseFigures, CaseFilter, CaseView, HistoryEntry, Unnamed};
pub use watch::Look;
