//! What a test borrows from the repository's own tests, which already start the application, sign in and make rows.
//!
//! The nearest tests are ranked by their words and then run with a tracer. A plan repeats one of them up to the
//! statement at which it came nearest to the crash, and sends the event's request from there.

mod changes;
mod example;
mod nearest;
mod parts;
mod passes;
mod route;
mod starts;

pub use nearest::nearest;
pub use parts::{Borrowed, Role, home_of, unread};
pub use passes::Borrowing;
pub use route::Route;
pub use starts::Trial;
