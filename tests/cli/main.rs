//! The command line, through the built binary.

mod evidence;
mod logs;
mod own_files;
mod run;
mod settings;
mod workspace;
