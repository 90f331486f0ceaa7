//! What a client may find after a cut.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

/// The name of each client's file that is only ever replaced by rename. No other name is used for
/// two files, so that the bytes of a dead file are never taken for those of a live one.
pub const REPLACED: &str = "replaced";

/// The content of files, by their paths in the filesystem.
pub type Files = BTreeMap<String, Arc<Vec<u8>>>;

/// One call that changed a client's files. Positions are those of the disk's record.
#[derive(Clone)]
pub struct Step {
    pub call: &'static str,
    pub began: u64,
    pub returned: Option<u64>,
    /// When it, and so all before it, was known to be durable.
    pub acknowledged: Option<u64>,
    /// Whether a cut may leave it part done, with a size between the old and the new.
    pub piecemeal: bool,
    /// The client's files after it.
    pub files: Files,
}

/// All that a client did in its directory. The first step leaves no files, and is always durable.
pub struct History {
    pub dir: String,
    pub steps: Vec<Step>,
}

impl History {
    pub fn acknowledge(&mut self, position: u64) {
        self.steps.last_mut().unwrap().acknowledged.get_or_insert(position);
    }

    /// The promise for a kill: a call is acknowledged when it returns.
    pub fn for_kills(&self) -> Self {
        let steps =
            self.steps.iter().map(|step| Step { acknowledged: step.returned, ..step.clone() });
        Self { dir: self.dir.clone(), steps: steps.collect() }
    }

    /// The last step that was acknowledged by `position`, and those after it that had begun.
    fn possible(&self, position: u64) -> &[Step] {
        let begun = &self.steps[..self.steps.partition_point(|step| step.began <= position)];
        let durable = |step: &Step| step.acknowledged.is_some_and(|at| at <= position);
        &begun[begun.iter().rposition(durable).unwrap_or(0)..]
    }
}

/// Whether names and sizes are those after `step`, with the `next` one perhaps part done.
fn has_shape(found: &Files, step: &Step, next: Option<&Step>) -> bool {
    let most = next.filter(|next| next.piecemeal).unwrap_or(step);
    let sizes = |path| step.files[path].len()..=most.files[path].len();
    found.keys().eq(step.files.keys())
        && found.iter().all(|(path, bytes)| sizes(path).contains(&bytes.len()))
}

/// Each byte must be one that this file had, at this offset, in one of the possible steps.
fn check_bytes(path: &str, bytes: &[u8], steps: &[Step]) -> Result<()> {
    let versions = Vec::from_iter(steps.iter().filter_map(|step| step.files.get(path)));
    if versions.iter().any(|version| version[..] == *bytes) {
        return Ok(());
    }
    let known = |&at: &usize| versions.iter().any(|version| version.get(at) == Some(&bytes[at]));
    match (0..bytes.len()).find(|at| !known(at)) {
        None => Ok(()),
        Some(at) if bytes[at..].iter().take(8).all(|&byte| byte == 0) => {
            bail!("{path} has zeros in place of its data at {at}")
        }
        Some(at) => bail!("{path} has stale or foreign bytes at {at}"),
    }
}

fn check_client(found: &Files, steps: &[Step]) -> Result<()> {
    let fits = |&n: &usize| has_shape(found, &steps[n], steps.get(n + 1));
    let candidates = Vec::from_iter((0..steps.len()).filter(fits));
    let sizes = |files: &Files| Vec::from_iter(files.iter().map(|(p, b)| (p.clone(), b.len())));
    ensure!(
        !candidates.is_empty(),
        "names or sizes are lost or out of order: found {:?}, acknowledged {:?}",
        sizes(found),
        sizes(&steps[0].files)
    );
    found.iter().try_for_each(|(path, bytes)| {
        if !path.ends_with(REPLACED) {
            return check_bytes(path, bytes, steps);
        }
        let whole = candidates.iter().any(|&n| steps[n].files[path] == *bytes);
        ensure!(whole, "{path} is neither its old content nor its new");
        Ok(())
    })
}

/// Checks what was `found` after a cut at `position` against what each client had been told.
pub fn check(histories: &[History], position: u64, found: &Files) -> Result<()> {
    let mut unclaimed = found.clone();
    for history in histories {
        let own = unclaimed.extract_if(.., |path, _| path.starts_with(&history.dir)).collect();
        let steps = history.possible(position);
        check_client(&own, steps).with_context(|| {
            let later = Vec::from_iter(steps[1..].iter().map(|step| step.call));
            format!("after an acknowledged {} and then {later:?}", steps[0].call)
        })?;
    }
    ensure!(unclaimed.is_empty(), "nobody made {:?}", unclaimed.keys());
    Ok(())
}
