//! Times the store's own statements for the inbox and for searches, on a small database and on a large one.

use sqlx::{Connection, PgConnection};
use uuid::Uuid;

use crate::growth::{SAMPLES, SIZES, milliseconds};
use crate::median;
use crate::rig::Rig;

const LIST: &str = include_str!("../../src/store/sql/list_cases.sql");
const SEARCH: &str = include_str!("../../src/store/sql/search_cases.sql");
const BEGIN_LIST: &str = include_str!("../../src/store/sql/begin_list.sql");
const BEGIN_SEARCH: &str = include_str!("../../src/store/sql/begin_search.sql");
const INBOX: [&str; 3] = ["refused", "open", "came_back"];
const STATES: [&str; 6] = [
    "waiting",
    "refused",
    "open",
    "fixed",
    "came_back",
    "dismissed",
];
const PAGE: usize = 51;
/// What is timed, the word to search for, and how many cases it must give at either size.
const QUERIES: [(&str, Option<&str>, usize); 6] = [
    ("inbox", None, PAGE),
    ("short id", Some("ledger-0004242"), 1),
    (
        "exception of a quarter of all cases",
        Some("typeerror"),
        PAGE,
    ),
    ("file", Some("module7.py"), PAGE),
    ("function", Some("handler0004242"), 1),
    ("no match", Some("nothing"), 0),
];

pub async fn measure() {
    let (rigs, mut connections) = ([Rig::start().await, Rig::start().await], Vec::new());
    for (rig, size) in rigs.iter().zip(SIZES) {
        fill(rig, size).await;
        connections.push(rig.connect().await);
    }
    println!("cases: {} against {}", SIZES[0], SIZES[1]);
    for (name, word, expected) in QUERIES {
        // In turns, so that whatever else the machine does slows both alike.
        let mut times: [Vec<f64>; 2] = Default::default();
        for _ in 0..SAMPLES {
            for (times, connection) in times.iter_mut().zip(&mut connections) {
                times.push(milliseconds(find(connection, word, expected)).await);
            }
        }
        let [small, large] = times.map(|times| median(&times));
        println!(
            "  {name}: {small:.2} ms and {large:.2} ms, ratio {:.2}",
            large / small
        );
    }
}

async fn fill(rig: &Rig, cases: u32) {
    rig.execute(&format!(
        "INSERT INTO cases (id, installation_id, repository, state, lead_run, title, file, events, users)
         SELECT own, id, 'acme/ledger', (ARRAY['refused', 'open', 'fixed', 'came_back', 'fixed'])[number % 5 + 1], own,
             (ARRAY['TypeError', 'KeyError', 'ValueError', 'OSError'])[number % 4 + 1] || ' in handler' || padded,
             'ledger/module' || number % 100 || '.py', number % 977, number % 101
         FROM installations, generate_series(1, {cases}) AS number,
             LATERAL (SELECT lpad(to_hex(number), 32, '0')::uuid, lpad(number::text, 7, '0')) AS _ (own, padded);
         INSERT INTO runs (id, installation_id, origin, issue, short_id, project, repository, status, case_id)
         SELECT id, installation_id, 'webhook', right(title, 7), 'LEDGER-' || right(title, 7), '{{}}', repository, 'refused', id
         FROM cases;
         INSERT INTO case_words SELECT id, installation_id, search_words(title, file) FROM cases"
    ))
    .await;
    // Only what autovacuum would analyze.
    rig.execute("VACUUM ANALYZE cases, runs, case_words").await;
    rig.execute("CHECKPOINT").await;
}

async fn find(connection: &mut PgConnection, word: Option<&str>, expected: usize) {
    let begun = |statement| sqlx::query(statement).bind(None::<Vec<Uuid>>);
    let query = match word {
        Some(word) => begun(SEARCH).bind(STATES).bind(word),
        None => begun(LIST).bind(INBOX).bind(None::<Uuid>),
    };
    let mut query = query.bind(PAGE as i64).bind(None::<String>);
    if let Some(word) = word {
        query = query.bind([word]);
    }
    let begin = word.map_or(BEGIN_LIST, |_| BEGIN_SEARCH);
    let mut transaction = connection.begin_with(begin).await.unwrap();
    let found = query.fetch_all(&mut *transaction).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(found.len(), expected);
}
