//! A look into a world's database, and a way to reach it over TCP.

use std::fs::File;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{AssertSqlSafe, ConnectOptions, PgConnection};
use tokio::net::{TcpListener, UnixStream};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

/// A private Postgres answers only while some crashcase process keeps it up.
pub struct Database {
    server_folder: File,
    name: String,
}

impl Database {
    pub fn of(data_dir: &Path, name: &str) -> Self {
        Self {
            server_folder: File::open(data_dir.join("postgres/server")).unwrap(),
            name: name.to_owned(),
        }
    }

    /// Good for other processes too, for as long as this value lives.
    pub fn url(&self) -> String {
        let (name, folder) = (&self.name, self.socket_folder());
        format!("postgres://crashcase@localhost:5432/{name}?host={folder}&sslmode=disable")
    }

    fn socket_folder(&self) -> String {
        let descriptor = self.server_folder.as_raw_fd();
        format!("/proc/{}/fd/{descriptor}", std::process::id())
    }

    async fn connect(&self) -> PgConnection {
        let options = PgConnectOptions::new_without_pgpass()
            .socket(self.socket_folder())
            .port(5432);
        options
            .ssl_mode(PgSslMode::Disable)
            .username("crashcase")
            .database(&self.name)
            .connect()
            .await
            .unwrap()
    }

    pub async fn execute(&self, statements: &str) {
        sqlx::raw_sql(AssertSqlSafe(statements))
            .execute(&mut self.connect().await)
            .await
            .unwrap();
    }

    /// The only column of each row, as text.
    pub async fn column(&self, query: &str) -> Vec<String> {
        let query = AssertSqlSafe(format!("SELECT value::text FROM ({query}) AS rows (value)"));
        sqlx::query_scalar(query)
            .fetch_all(&mut self.connect().await)
            .await
            .unwrap()
    }

    pub async fn count(&self, table: &str) -> usize {
        self.column(&format!("SELECT 1 FROM {table}")).await.len()
    }

    /// Every row of every table; `bytea` shows as hex.
    pub async fn dump(&self) -> String {
        let mut rows = Vec::new();
        for table in self
            .column("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
            .await
        {
            rows.extend(self.column(&format!("SELECT {table} FROM {table}")).await);
        }
        rows.join("\n")
    }

    /// Moves every lease and backoff to its end, in place of waiting.
    pub async fn skip_waits(&self) {
        self.execute("UPDATE jobs SET due_at = now(); DELETE FROM pauses")
            .await;
    }
}

/// The database or Docker on a loopback port, behind a connection that can be cut.
pub struct Proxy {
    pub url: String,
    is_cut: Arc<AtomicBool>,
    cut: Arc<Notify>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub async fn to(database: Database) -> Self {
        let name = database.name.clone();
        let socket = move || database.socket_folder() + "/.s.PGSQL.5432";
        Self::start(socket, |address| {
            format!("postgres://crashcase:unused-password@{address}/{name}")
        })
        .await
    }

    pub async fn to_docker() -> Self {
        let host = std::env::var("DOCKER_HOST").unwrap_or("unix:///var/run/docker.sock".into());
        let socket = host
            .strip_prefix("unix://")
            .expect("these tests need Docker on a local socket")
            .to_owned();
        Self::start(move || socket.clone(), |address| format!("tcp://{address}")).await
    }

    async fn start(
        socket: impl Fn() -> String + Send + 'static,
        url: impl FnOnce(SocketAddr) -> String,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = url(listener.local_addr().unwrap());
        let (is_cut, cut) = (Arc::new(AtomicBool::new(false)), Arc::new(Notify::new()));
        let task = tokio::spawn(forward(listener, socket, is_cut.clone(), cut.clone()));
        Self {
            url,
            is_cut,
            cut,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub fn cut(&self) {
        self.is_cut.store(true, Ordering::SeqCst);
        self.cut.notify_waiters();
    }

    pub fn restore(&self) {
        self.is_cut.store(false, Ordering::SeqCst);
    }
}

async fn forward(
    listener: TcpListener,
    socket: impl Fn() -> String,
    is_cut: Arc<AtomicBool>,
    cut: Arc<Notify>,
) {
    while let Ok((mut client, _)) = listener.accept().await {
        let cut = cut.clone().notified_owned();
        if is_cut.load(Ordering::SeqCst) {
            continue;
        }
        let mut server = UnixStream::connect(socket()).await.unwrap();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = cut => {}
                _ = tokio::io::copy_bidirectional(&mut client, &mut server) => {}
            }
        });
    }
}
