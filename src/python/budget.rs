//! Every bound of the search. Each is a count and never a time, so that a slow machine writes the same test.

// Runs of the probe

/// For all entry points together.
pub const CANDIDATES: usize = 600;
/// For a request or a task.
pub const PER_OUTER_ENTRY: usize = 220;
pub const PER_FRAME: usize = 60;
/// For a plan that starts from one of the repository's tests. These are not counted among the others.
pub const PER_BORROWED: usize = 50;
/// An error that names a race gets one short try, from the outermost entry point.
pub const PER_RACE: usize = 30;
/// Once all are used up each entry point still gets a few: the innermost need the fewest.
pub const PAST_THE_LIMIT: usize = 4;
/// A run that loops until it is stopped takes as long as this many others, and counts as such.
pub const ENDLESS_COST: usize = 40;
/// How many guesses make a round, and how many steps in a row may bring no progress.
pub const ROUND_WITH_STATE: (usize, usize) = (45, 8);
pub const ROUND_WITHOUT_STATE: (usize, usize) = (22, 3);
/// A change that failed at this many obstacles is not tried at the next.
pub const FAILURES: usize = 3;
pub const DETOURS: usize = 2;
pub const DETOUR_RUNS: usize = 16;
/// Guesses that failed in a new place and are followed all the same, and the runs for each.
pub const SIDELINES: usize = 3;
pub const SIDELINE_RUNS: usize = 10;
/// Entries given to a guessed record before it is given up.
pub const FILLINGS: usize = 3;
/// Ways for a value to lead back to itself.
pub const CYCLES: usize = 8;
pub const CORRECTIONS: usize = 8;
pub const POLISHING_RUNS: usize = 6;
pub const CURES: usize = 10;
pub const CURES_WITH_STATE: usize = 30;
/// For completing twins that got past the crash.
pub const COMPLETING_RUNS: usize = 40;
pub const GUESSES_FOR_TWIN: usize = 6;
/// Cures and completing runs. Borrowed set-up is slow, and has most of what the code past the crash needs.
pub const TWIN_WHEN_BORROWING: (usize, usize) = (14, 14);
/// For a line that can fail alike in several places.
pub const RIVALS: usize = 12;
pub const LOOSENING_ROUNDS: usize = 8;
pub const SHRINKING_RUNS: usize = 70;
pub const SHRINKING_RUNS_FOR_BORROWED: usize = 60;
/// Imports, as the variables that the project needs are found one by one.
pub const LOADS: usize = 80;
/// How many may fail under plain pytest before the crash is refused.
pub const DRAFTS: usize = 3;

// What one pass proposes after one run

/// Nodes, keys or settings that may be the one at fault.
pub const PLACES: usize = 2;
/// The same, where the change only adds.
pub const OPEN_PLACES: usize = 3;
pub const GUESSED_NODES: usize = 14;
/// To get past one branch, and values for one of its operands.
pub const WAYS: usize = 4;
pub const SOLUTIONS: usize = 3;
/// Other values for one node.
pub const OPTIONS: usize = 9;
/// For one place, of those that the event shows elsewhere.
pub const RECORDED_VALUES: usize = 2;
/// For one place, of those that only a name or the message hints at.
pub const HINTED_VALUES: usize = 3;
/// For a text of which nothing is known.
pub const RECORDED_TEXTS: usize = 6;
/// For one place, of those in the code nearby.
pub const CONSTANTS: usize = 3;
pub const ORDINARY_VALUES: usize = 2;
pub const DEPENDENCIES: usize = 4;
pub const CACHE_KEYS: usize = 10;
pub const REDIS_READS: usize = 4;
pub const HEADERS: usize = 12;
pub const PATH_SEGMENTS: usize = 20;

// Rows

/// That the event shows.
pub const KNOWN_ROWS: usize = 40;
/// That found nothing, the latest first.
pub const QUERIES: usize = 4;
/// For one more row, or one that collides.
pub const LATEST_STATEMENTS: usize = 2;
/// For a cure.
pub const LATEST_QUERIES: usize = 3;
pub const ROWS_FOR_QUERY: usize = 5;
/// Of a plan, to drop, link or take an id from.
pub const ROWS: usize = 3;
/// That the test has already, in place of one that production had.
pub const LENT_ROWS: usize = 2;
pub const LENT_OF_A_MODEL: usize = 3;
pub const EVADED_CONDITIONS: usize = 3;
pub const COLUMN_VALUES: usize = 6;
/// For a column that holds a whole file.
pub const DOCUMENTS: usize = 4;
/// Values that may bring about the database's complaint.
pub const PROVOCATIONS: usize = 8;
pub const STATEMENT_PARAMETERS: usize = 100;

// Borrowing

pub const TEST_FILES: usize = 12;
pub const TESTS: usize = 10;
/// Another file brings another set-up, which is worth more than one more test of the same.
pub const TESTS_PER_FILE: usize = 4;
/// Once a start has run the crashing line.
pub const ENOUGH_TESTS: usize = 3;
/// Requests that get a climb, and as many calls.
pub const BORROWED_STARTS: usize = 2;
/// By which tests are ranked.
pub const TERMS: usize = 120;
pub const TERMS_OF_A_KIND: usize = 8;
pub const WORDS_OF_A_NAME: usize = 6;
pub const PARTS_OF_A_MODULE: usize = 3;
pub const QUERIES_FOR_PATH: usize = 2;
/// Other clients, fixtures or objects that a borrowed test could use.
pub const FIXTURES: usize = 3;

// Reading the source

/// Frames through which a value is followed outward.
pub const CALLERS: usize = 3;
/// Whose locals count as near the crash.
pub const INNERMOST_FRAMES: usize = 2;
/// How many calls away from the frames a call past the crash is looked for.
pub const CALL_HOPS: usize = 3;
/// Of a run, before it turned off.
pub const APPROACH_LINES: usize = 25;
/// Of a run, before it stopped or turned off.
pub const NEAR_LINES: usize = 8;
pub const LAST_LINES: usize = 4;
pub const FAR_LINES: usize = 12;
pub const LINES_FOR_PATHS: usize = 20;
pub const NEAR_NAMES: usize = 12;
pub const NEAREST_NAMES: usize = 8;
/// Classes, factories or instances that could give a value.
pub const CLASSES: usize = 3;
/// Calls of a constructor that are read in the repository, and how many of them are tried.
pub const CALLS_READ: usize = 40;
pub const EXAMPLES: usize = 3;
/// That may give an object its state.
pub const METHODS: usize = 3;
pub const ENUM_MEMBERS: usize = 4;
pub const MODULES_WITH_NAME: usize = 4;
pub const MODULES_WITH_CALL: usize = 2;
/// In search of an application or an instance.
pub const MODULES_TO_IMPORT: usize = 12;
pub const MODULES_WITH_MODELS: usize = 30;
pub const APPLICATIONS: usize = 4;
pub const SETTINGS_MODULES: usize = 4;
