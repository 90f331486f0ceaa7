//! What runs must agree on to share a mount. It is the daemon's greeting.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::getegid;
use serde::{Deserialize, Serialize};

use super::mount::Scope;
use crate::cli::options::Options;
use crate::device::remote::Address;
use crate::volume::is_url;

/// The variables by which Slurm, PBS, LSF and Grid Engine name a job or a step.
const STEP: [&str; 6] =
    ["SLURM_JOB_ID", "SLURM_STEP_ID", "PBS_JOBID", "LSB_JOBID", "JOB_ID", "SGE_TASK_ID"];

#[derive(Serialize, Deserialize)]
pub struct Terms {
    /// The image's device and inode, or its pin, or else the hash of its URL, which may hold secrets.
    pub image: String,
    /// A scheduler ends a step by killing all its processes, and a daemon that it has started is one.
    pub step: String,
    /// The kernel lets in only processes that have the mounter's group.
    group: u32,
    options: String,
    /// Whether the run shares with no other.
    alone: bool,
}

impl Terms {
    pub fn new(image: &Path, dir: &Path, options: &Options, scope: Scope) -> io::Result<Self> {
        let image = if is_url(image) {
            let url = image.as_os_str().as_encoded_bytes();
            Address::parse(url, None)?.pin.unwrap_or_else(|| blake3::hash(url)).to_string()
        } else {
            image.metadata().map(|meta| format!("{}:{}", meta.dev(), meta.ino()))?
        };
        // A writer that has asked to wait counts on taking turns, whatever kind of mount it gets. A scratch
        // run counts on changes of its own.
        let takes_turns = options.fuse.writes_image() && !options.wait.is_zero();
        Ok(Self {
            image,
            step: format!("{:?}", STEP.map(std::env::var_os)),
            group: getegid().as_raw(),
            options: format!("{dir:?} {}", options.describe()),
            alone: scope == Scope::Private && (takes_turns || options.fuse.scratch),
        })
    }

    /// Why these terms cannot share a mount with the `other` ones, if they cannot.
    pub fn objection(&self, other: &Self) -> Option<&'static str> {
        if self.image != other.image {
            Some("it is shared with another image")
        } else if self.step != other.step {
            Some("it is shared within another job or step, and ends with that; -o wait takes turns")
        } else if self.group != other.group {
            Some("it is shared with another primary group")
        } else if self.options != other.options {
            Some("it is shared with other options")
        } else if self.alone || other.alone {
            Some("another run has it; to share it, give both runs --shared")
        } else {
            None
        }
    }
}
