//! The real commands, and mounts that are released however a round ends.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufRead, Read};
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MntFlags, umount2};

use crate::promise::Files;

pub const MOUNT_POINT: &str = "mnt";
/// In milliseconds. It lets requests overlap, and clients share commits.
const LATENCY: &str = "0.2";

/// Runs a command that must succeed, and returns its output.
pub fn run(program: &str, args: &[&str]) -> Result<Vec<u8>> {
    let output = Command::new(program).args(args).output().context(program.to_string())?;
    if !output.status.success() {
        let report = if args[0] == "export" { &[][..] } else { &output.stdout };
        let said = String::from_utf8_lossy(&[report, &output.stderr].concat()).replace('\n', "; ");
        bail!("{program} {} failed ({}): {said}", args[0], output.status);
    }
    Ok(output.stdout)
}

/// A mounted filesystem, or the simulated disk and its `server`.
pub struct Mount {
    /// Where it is, until it has been unmounted.
    path: Option<&'static str>,
    server: Option<Child>,
}

impl Mount {
    pub fn sixfs(image: &str, options: &str) -> Result<Self> {
        run("sixfs", &["mount", "-o", options, image, MOUNT_POINT])?;
        Ok(Self { path: Some(MOUNT_POINT), server: None })
    }

    pub fn disk(image: &str, record: &str, path: &'static str) -> Result<Self> {
        File::create(path)?;
        let mut command = Command::new(std::env::current_exe()?.with_file_name("disk"));
        command.args(["--latency", LATENCY, "--record", record, image, path]);
        let server = Some(command.spawn().context("cannot start the example named disk")?);
        let mut disk = Self { path: Some(path), server };
        while fs::metadata(path)?.len() == 0 {
            ensure!(disk.server.as_mut().unwrap().try_wait()?.is_none(), "the disk has stopped");
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(disk)
    }

    pub fn unmount(mut self) -> Result<()> {
        if let Some(server) = &mut self.server {
            // The daemon that used the disk may not have exited yet.
            umount2(self.path.take().unwrap(), MntFlags::MNT_DETACH)?;
            ensure!(server.wait()?.success(), "the disk failed");
        } else {
            run("sixfs", &["umount", MOUNT_POINT])?;
            self.path = None;
        }
        Ok(())
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Some(path) = self.path {
            // The failure that brought us here is the one to report.
            let _ = umount2(path, MntFlags::MNT_DETACH);
        }
    }
}

pub fn fsck(image: &str) -> Result<()> {
    run("sixfs", &["fsck", "-n", image]).map(drop)
}

/// The files of an image, as a mount shows them once it has recovered.
pub fn read_mounted(image: &str) -> Result<Files> {
    let (mount, mut files) = (Mount::sixfs(image, "discard")?, Files::new());
    for dir in fs::read_dir(MOUNT_POINT)? {
        for file in fs::read_dir(dir?.path())? {
            let path = file?.path();
            let name = path.strip_prefix(MOUNT_POINT)?.display().to_string();
            files.insert(name, fs::read(&path)?.into());
        }
    }
    mount.unmount()?;
    Ok(files)
}

/// The files of an image, as `sixfs export` shows them.
pub fn export(image: &str) -> Result<Files> {
    let (archive, mut files) = (run("sixfs", &["export", image])?, Files::new());
    for member in tar::Archive::new(&archive[..]).entries()? {
        let (mut member, mut bytes, mut records) = (member?, Vec::new(), HashMap::new());
        if member.header().entry_type().is_dir() {
            continue;
        }
        for record in member.pax_extensions()?.into_iter().flatten() {
            let record = record?;
            records.insert(record.key()?.to_string(), record.value()?.to_string());
        }
        member.read_to_end(&mut bytes)?;
        let (path, bytes) = match records.remove("GNU.sparse.name") {
            Some(path) => (path, expand(&bytes)?),
            None => (member.path()?.display().to_string(), bytes),
        };
        files.insert(path.trim_start_matches("./").into(), bytes.into());
    }
    Ok(files)
}

/// Reads GNU's sparse format 1.0, which the tar crate does not: a map of pieces, then their data.
fn expand(stored: &[u8]) -> Result<Vec<u8>> {
    let mut rest = stored;
    let mut number = || -> Result<usize> {
        Ok((&mut rest).lines().next().context("a short sparse map")??.parse()?)
    };
    let pieces = (0..number()?).map(|_| Ok((number()?, number()?))).collect::<Result<Vec<_>>>()?;
    let mut data = &stored[(stored.len() - rest.len()).next_multiple_of(512)..];
    let mut bytes = Vec::new();
    for (offset, len) in pieces {
        bytes.resize(offset + len, 0);
        data.read_exact(&mut bytes[offset..])?;
    }
    Ok(bytes)
}
