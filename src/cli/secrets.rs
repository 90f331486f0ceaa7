//! Reading the secrets that open an image. None is taken from an argument or from the environment.

use std::cell::OnceCell;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, RawFd};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::Args;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl::set_dumpable;
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::SignalFd;
use nix::sys::termios::{self, LocalFlags, SetArg};
use nix::unistd;

use super::about;
use crate::daemon::signals::is_ignored;
use crate::error::Escaped;
use crate::volume::{Keyring, Passphrase, Secrets};

/// The longest file of secrets, as in cryptsetup.
const MAX_SECRET: usize = 8 << 20;
/// cryptsetup reads no more than this from a terminal.
const MAX_TYPED: usize = 512;

#[derive(Args, Default)]
pub struct SecretFiles {
    /// The passphrase of an encrypted image: all bytes of this file, even a last newline [default: ask]
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Send the bearer token in this file to the server of a URL
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    #[arg(skip)]
    secrets: OnceCell<Secrets>,
}

/// Whether a new image is encrypted.
#[derive(Args, Default)]
pub struct Encryption {
    /// Encrypt the new image. A copy of an encrypted image is encrypted anyway, with the same passphrase.
    #[arg(long)]
    encrypt: bool,
    /// Leave it unencrypted, though its source or the image that it replaces is encrypted
    #[arg(long, conflicts_with = "encrypt")]
    decrypt: bool,
}

impl SecretFiles {
    /// The files are read once, since they may be pipes.
    pub fn read(&self) -> Result<&Secrets> {
        if let Some(secrets) = self.secrets.get() {
            return Ok(secrets);
        }
        let token = self.token_file.as_deref().map(read_secret).transpose()?;
        let token = token.map(|bytes| {
            String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').trim().into()
        });
        let given = self.key_file.as_deref().map(read_secret).transpose()?;
        let ask = |image: &Path| ask(&format!("Passphrase for {}: ", Escaped::path(image)));
        Ok(self.secrets.get_or_init(|| Secrets { token, keys: Keyring::with(given, Some(ask)) }))
    }

    /// Finds the key of `image` now, if it is encrypted. That may need the terminal, so do it before a fork or a spinner.
    pub fn unlock(&self, image: &Path, offset: u64) -> Result<()> {
        ensure!(
            !is_standard_input(image) || !self.key_file.as_deref().is_some_and(is_standard_input),
            "the key and the source cannot both be standard input"
        );
        let keys = &self.read()?.keys;
        about(image, || Ok(keys.prepare(image, offset)?))
    }

    /// Refuses a key that has opened nothing, since its user takes a plain image for an encrypted one.
    pub fn ensure_key_is_used(&self) -> Result<()> {
        ensure!(
            self.key_file.is_none() || self.read()?.keys.used().is_some(),
            "it is not encrypted, or has lost its header, and takes no key"
        );
        Ok(())
    }
}

impl Encryption {
    /// The passphrase of a new image, if it is to have one. Its source has been unlocked.
    pub fn passphrase(
        &self,
        files: &SecretFiles,
        replaces_encrypted: bool,
    ) -> Result<Option<Passphrase>> {
        let keys = &files.read()?.keys;
        match (keys.used(), &keys.given) {
            _ if self.decrypt => Ok(None),
            (Some(of_source), _) => Ok(Some(of_source)),
            (None, Some(given)) if self.encrypt => Ok(Some(given.clone())),
            (None, None) if self.encrypt => ask_new().map(Some),
            (None, Some(_)) => bail!("its source is not encrypted; to use the key, add --encrypt"),
            (None, None) if replaces_encrypted => bail!(
                "it is encrypted, and its replacement would not be; add --encrypt or --decrypt"
            ),
            (None, None) => Ok(None),
        }
    }
}

fn ask(prompt: &str) -> io::Result<Passphrase> {
    set_dumpable(false)?;
    read_unseen(prompt).map_err(|error| {
        io::Error::other(format!(
            "cannot ask for a passphrase ({error}); give --key-file, or to a mount -o key_file=FILE"
        ))
    })
}

/// Reads a line from the terminal without its echo. A signal ends the wait, and takes effect once the echo is back.
fn read_unseen(prompt: &str) -> io::Result<Passphrase> {
    let terminal = File::options().read(true).write(true).open("/dev/tty")?;
    let usual = termios::tcgetattr(&terminal)?;
    let mut quiet = usual.clone();
    quiet.local_flags =
        (quiet.local_flags - LocalFlags::ECHO) | LocalFlags::ECHONL | LocalFlags::ICANON;
    let ending = [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];
    let ending = SigSet::from_iter(ending.into_iter().filter(|&signal| !is_ignored(signal)));
    let mask = ending.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let line = termios::tcsetattr(&terminal, SetArg::TCSAFLUSH, &quiet)
        .map_err(io::Error::from)
        .and_then(|()| read_line(&terminal, prompt, &ending));
    let restored = termios::tcsetattr(&terminal, SetArg::TCSANOW, &usual);
    mask.thread_set_mask()?;
    restored?;
    line
}

/// The line's bytes stay as they are, as they do for cryptsetup. It fails if one of `signals` is pending.
fn read_line(mut terminal: &File, prompt: &str, signals: &SigSet) -> io::Result<Passphrase> {
    terminal.write_all(prompt.as_bytes())?;
    let pending = SignalFd::new(signals)?;
    let mut waits =
        [pending.as_fd(), terminal.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    poll(&mut waits, PollTimeout::NONE)?;
    if waits[0].any() == Some(true) {
        return Err(io::ErrorKind::Interrupted.into());
    }
    let mut line = Passphrase::new(vec![0; 4096]);
    let len = terminal.read(&mut line)?;
    line.truncate(len);
    line.pop_if(|last| *last == b'\n').ok_or(io::ErrorKind::UnexpectedEof)?;
    if line.len() > MAX_TYPED {
        return Err(io::Error::other(format!("it is longer than {MAX_TYPED} bytes")));
    }
    Ok(line)
}

pub fn ask_new() -> Result<Passphrase> {
    let passphrase = ask("New passphrase: ")?;
    ensure!(passphrase == ask("The same again: ")?, "the two passphrases differ");
    Ok(passphrase)
}

/// The inherited descriptor that `path` names, if it names one.
fn descriptor_of(path: &Path) -> Option<RawFd> {
    if path == "-" || path == "/dev/stdin" {
        return Some(0);
    }
    ["/dev/fd", "/proc/self/fd"]
        .iter()
        .find_map(|dir| path.strip_prefix(dir).ok())?
        .to_str()?
        .parse()
        .ok()
}

pub fn is_standard_input(path: &Path) -> bool {
    descriptor_of(path) == Some(0)
}

/// Reads a file. If that is an inherited descriptor it is closed, so that no command inherits it in turn.
pub fn read_secret(path: &Path) -> Result<Passphrase> {
    about(path, || {
        let file = if is_standard_input(path) {
            unistd::dup(io::stdin())?.into()
        } else {
            File::open(path)?
        };
        // There are no core dumps from here on, until a child starts another program.
        set_dumpable(false)?;
        // A vector that grew would leave copies behind.
        let mut bytes = Passphrase::new(Vec::with_capacity(4096));
        file.take(MAX_SECRET as u64 + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() <= MAX_SECRET, "it is longer than 8 MiB");
        match descriptor_of(path) {
            Some(0) => unistd::dup2_stdin(File::open("/dev/null")?)?,
            Some(fd @ 3..) => unistd::close(fd)?,
            _ => {}
        }
        Ok(bytes)
    })
}
