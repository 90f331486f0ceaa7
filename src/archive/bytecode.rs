//! Noticing that `SOURCE_DATE_EPOCH` makes Python's bytecode stale. Every import would then compile its
//! module again, and on a read-only mount that would never end.

use super::node::{Node, NodeId};
use super::{Tree, report};
use crate::layout::Time;

impl Tree<'_> {
    pub(super) fn warn_of_stale_bytecode(&self, epoch: Time) {
        let has_stale = |dir: &Node| {
            let cache = dir.children.get(&b"__pycache__"[..]).map(|&id| &self.nodes[id].children);
            cache.into_iter().flatten().any(|(name, &id)| self.goes_stale(dir, name, id, epoch))
        };
        if self.nodes.iter().any(has_stale) {
            report::print(
                "lowering times to SOURCE_DATE_EPOCH makes Python's bytecode stale; first run \
                 python -m compileall -f --invalidation-mode checked-hash on the source",
            );
        }
    }

    /// Whether the file `id`, which has this `name` in the cache of `dir`, is bytecode that names the time
    /// of a source that is later than `epoch`.
    fn goes_stale(&self, dir: &Node, name: &[u8], id: NodeId, epoch: Time) -> bool {
        let module = name.split(|&byte| byte == b'.').next().unwrap_or_default();
        let source = dir.children.get(&[module, b".py"].concat());
        let mtime = source.and_then(|&source| self.nodes[source].mtime);
        let Some(mtime) = mtime.filter(|mtime| mtime.seconds > epoch.seconds) else { return false };
        // After the magic number come 32 bits of flags, which are 0 if a time follows.
        let stamp = [[0; 4], (mtime.seconds as u32).to_le_bytes()].concat();
        let mut has_stamp = false;
        // A file that cannot be read is reported when it is copied.
        let _ = self.nodes[id].read_data(&mut Vec::new(), |offset, bytes| {
            has_stamp |= offset == 0 && bytes.get(4..12) == Some(&stamp);
            Ok(())
        });
        has_stamp
    }
}
