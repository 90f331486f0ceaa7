//! Finding files that have the same content, so that they can be stored side by side.
//!
//! Two files cannot share a block. But if they are in one frame of a packed image, the second takes
//! almost no room. This decides only where files go, so a false match does no harm.

use std::collections::HashMap;

use anyhow::Result;
use crc_fast::{CrcAlgorithm, Digest};

use super::Tree;
use super::changes::Visit;
use super::node::{Node, NodeId};
use crate::layout::FileType;

impl Tree<'_> {
    /// Has `fill` write each file of up to `max_size` bytes right after the first with the same content.
    pub(super) fn gather_twins(&mut self, max_size: u64) -> Result<()> {
        let is_candidate =
            |node: &Node| node.is(FileType::File) && (1..=max_size).contains(&node.size);
        let mut files_of_size = HashMap::<u64, usize>::new();
        for node in self.nodes.iter().filter(|node| is_candidate(node)) {
            *files_of_size.entry(node.size).or_default() += 1;
        }

        let mut firsts = HashMap::new();
        let mut twins = HashMap::<NodeId, Vec<NodeId>>::new();
        let mut window = Vec::new();
        self.walk_changes(|step| {
            let Visit::Name { id, first: true, .. } = step else { return Ok(None) };
            let node = &self.nodes[id];
            if is_candidate(node) && files_of_size[&node.size] > 1 {
                let first = *firsts.entry((node.size, node.checksum(&mut window)?)).or_insert(id);
                if first != id {
                    twins.entry(first).or_default().push(id);
                }
            }
            Ok(None)
        })?;
        self.twins = twins;
        Ok(())
    }
}

impl Node {
    fn checksum(&self, window: &mut Vec<u8>) -> Result<u64> {
        let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
        self.read_data(window, |_, bytes| {
            digest.update(bytes);
            Ok(())
        })?;
        Ok(digest.finalize())
    }
}
