//! The one Postgres that the tests share, with a database for each.
//!
//! It is crashcase's own private Postgres. This process counts as one of its users, so it stops however the tests end.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::Database;

/// No test here cuts its power. Those that kill Postgres have a private one.
const SETTINGS: &str = "fsync = off\nsynchronous_commit = off\nmax_connections = 500\n";

static CLUSTER: LazyLock<Cluster> = LazyLock::new(Cluster::start);

struct Cluster {
    data_dir: PathBuf,
    _use: File,
}

impl Cluster {
    fn start() -> Self {
        let data_dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("shared-postgres");
        let home = data_dir.join("postgres");
        fs::create_dir_all(&home).unwrap();
        let open = |path: PathBuf| {
            File::options()
                .create(true)
                .append(true)
                .open(path)
                .unwrap()
        };
        let start_postgres = || {
            let mut command = Command::new(env!("CARGO_BIN_EXE_crashcase"));
            command.arg("runs").current_dir(&data_dir);
            command
                .env_remove("DATABASE_URL")
                .env("CRASHCASE_DATA_DIR", &data_dir);
            let output = command.output().unwrap();
            assert!(output.status.success(), "{output:?}");
        };
        let turn = open(data_dir.join("start.lock"));
        turn.lock().unwrap();
        // Unless another run of the tests is using it, what an earlier one left is thrown away.
        if open(home.join("keeper.lock")).try_lock().is_ok() {
            fs::remove_dir_all(&home).unwrap();
            start_postgres();
            let mut settings = open(home.join("server/cluster/postgresql.conf"));
            settings.write_all(SETTINGS.as_bytes()).unwrap();
        }
        let user = open(home.join("users.lock"));
        user.lock_shared().unwrap();
        start_postgres();
        Self {
            data_dir,
            _use: user,
        }
    }

    /// On a runtime of its own, since a world is made and dropped outside any `await`.
    fn execute(&self, statement: &str) {
        let database = Database::of(&self.data_dir, "postgres");
        let execute = || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_all().build().unwrap();
            runtime.block_on(database.execute(statement));
        };
        std::thread::scope(|scope| scope.spawn(execute).join().unwrap());
    }
}

/// An empty database, until it is dropped.
pub struct Lease {
    name: String,
    database: Database,
}

impl Lease {
    pub fn new() -> Self {
        let name = format!("world_{}", uuid::Uuid::now_v7().simple());
        CLUSTER.execute(&format!("CREATE DATABASE {name}"));
        let database = Database::of(&CLUSTER.data_dir, &name);
        Self { name, database }
    }

    pub fn url(&self) -> String {
        self.database.url()
    }

    pub fn database(&self) -> Database {
        Database::of(&CLUSTER.data_dir, &self.name)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        CLUSTER.execute(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
    }
}
