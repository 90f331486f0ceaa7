//! Where log lines go. `RUST_LOG` chooses which.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use env_logger::{Builder, Env, Target};

/// fuser warns of each request that we leave to the kernel, and repeats errors that we report. ureq would
/// log URLs and tokens.
fn builder() -> Builder {
    let mut builder =
        Builder::from_env(Env::default().default_filter_or("warn,fuser=off,rustls=off"));
    builder.filter_module("ureq", log::LevelFilter::Off);
    builder
}

pub fn log_to_stderr() {
    builder().init();
}

pub fn log_to_file(path: &Path) -> io::Result<()> {
    let file = File::options().create(true).append(true).open(path)?;
    builder().target(Target::Pipe(Box::new(file))).init();
    Ok(())
}

/// Each write is one message.
struct Syslog(UnixDatagram);

impl Write for Syslog {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        self.0.send_to(message, "/dev/log")
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn log_to_syslog() -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    // A stuck syslog must not stall the filesystem.
    socket.set_nonblocking(true)?;
    let format = |out: &mut env_logger::fmt::Formatter, record: &log::Record<'_>| {
        let severity = match record.level() {
            log::Level::Error => libc::LOG_ERR,
            log::Level::Warn => libc::LOG_WARNING,
            log::Level::Info => libc::LOG_INFO,
            _ => libc::LOG_DEBUG,
        };
        write!(
            out,
            "<{}>sixfs[{}]: {}",
            libc::LOG_DAEMON | severity,
            std::process::id(),
            record.args()
        )
    };
    builder().format(format).target(Target::Pipe(Box::new(Syslog(socket)))).init();
    Ok(())
}
