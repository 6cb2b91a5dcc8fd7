//! Shows a run's steps on stderr: a spinner on a terminal, plain lines elsewhere.

use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::model::finding::Progress;
use crate::support::text::printable;

/// How often a log is told that a step goes on.
const REMINDER: Duration = Duration::from_secs(30);

pub struct TerminalProgress {
    spinner: ProgressBar,
    /// Dropping it ends the step's reminders.
    reminders: Mutex<Option<Sender<()>>>,
    explains: bool,
}

impl TerminalProgress {
    pub fn new() -> Self {
        let spinner = ProgressBar::new_spinner();
        if !spinner.is_hidden() {
            let style = ProgressStyle::with_template("{spinner} {msg} ({elapsed})")
                .expect("the template is fixed");
            spinner.set_style(style);
            spinner.enable_steady_tick(Duration::from_millis(100));
        }
        Self {
            spinner,
            reminders: Mutex::default(),
            explains: false,
        }
    }

    pub fn explaining(self, explains: bool) -> Self {
        Self { explains, ..self }
    }

    /// Clears the spinner, so that what is printed next starts on a line of its own.
    pub fn finish(&self) {
        self.remind_of(None);
        self.keep_finished_step();
        self.spinner.set_message("");
        self.spinner.finish_and_clear();
    }

    fn remind_of(&self, step: Option<String>) {
        let reminders = step.map(|name| {
            let (sender, ended) = mpsc::channel();
            std::thread::spawn(move || {
                for round in (1..)
                    .take_while(|_| ended.recv_timeout(REMINDER) == Err(RecvTimeoutError::Timeout))
                {
                    eprintln!("    {name} ({} s so far)", round * REMINDER.as_secs());
                }
            });
            sender
        });
        if let Ok(mut current) = self.reminders.lock() {
            *current = reminders;
        }
    }

    fn keep_finished_step(&self) {
        let name = self.spinner.message();
        if !name.is_empty() {
            self.spinner.println(format!(
                "  {name} ({:.1} s)",
                self.spinner.elapsed().as_secs_f64()
            ));
        }
    }
}

impl Progress for TerminalProgress {
    fn explain(&self, line: &str) {
        if self.explains {
            self.spinner
                .suspend(|| eprintln!("    {}", printable(line)));
        }
    }

    fn step(&self, name: &str) {
        let name = printable(name);
        if self.spinner.is_hidden() {
            eprintln!("  {name}");
            self.remind_of(Some(name));
        } else {
            self.keep_finished_step();
            self.spinner.reset_elapsed();
            self.spinner.set_message(name);
        }
    }
}
