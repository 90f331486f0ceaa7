//! A container's layer, by the rules of the OCI image specification.
//!
//! A whiteout deletes only what the image had before the layer. So each source applies its whiteouts
//! before its other files, wherever they stand in it.

use anyhow::{Result, ensure};

use super::Tree;
use super::node::NodeId;
use super::report::Concern;
use super::rules::{Whiteout, components};
use crate::layout::FileType;

/// The hexadecimal digits of a SHA-256 digest.
const DIGEST: usize = 64;

impl Tree<'_> {
    /// Applies the file at `path` below `top`, if it is a whiteout. It deletes nothing unless the image
    /// has a directory at each name of the path: a symlink there leads to files that it does not mean.
    pub(super) fn apply_whiteout(&mut self, top: NodeId, path: &[u8]) -> Result<()> {
        let mut names = components(path);
        if let Some(whiteout) = names.next_back().and_then(|name| self.rules.whiteout(name))
            && let Some(dir) = self.find_in_image(top, names)?
        {
            self.hide(dir, whiteout)?;
        }
        Ok(())
    }

    /// Deletes from `dir` what `whiteout` covers.
    pub(super) fn hide(&mut self, dir: NodeId, whiteout: Whiteout<'_>) -> Result<()> {
        self.list(dir)?;
        match whiteout {
            Whiteout::Name(name) => drop(self.nodes[dir].children.remove(name)),
            Whiteout::Everything => self.nodes[dir].children.clear(),
        }
        // The walk over the changes goes only into directories that are touched.
        let mut above = dir;
        while !self.nodes[above].touched {
            self.nodes[above].touched = true;
            above = self.nodes[above].parent;
        }
        Ok(())
    }

    /// Whether the source has a regular file called `name` in `dir`.
    fn brings_file(&self, dir: NodeId, name: &[u8]) -> bool {
        let child = self.nodes[dir].children.get(name).map(|&id| &self.nodes[id]);
        child.is_some_and(|node| node.touched && node.is(FileType::File))
    }

    /// Objects if the source that was read into `top` is a whole container image. Its files are then
    /// compressed layers and lists of them, which is seldom what the user wants.
    pub(super) fn check_not_saved_image(&self, top: NodeId) -> Result<()> {
        let is_digest = |name: &[u8]| {
            name.get(..DIGEST).is_some_and(|start| start.iter().all(u8::is_ascii_hexdigit))
        };
        let has_layer = self.nodes[top].children.iter().any(|(name, &id)| {
            self.nodes[id].touched && (is_digest(name) || self.brings_file(id, b"layer.tar"))
        });
        let has = |name: &[u8]| self.brings_file(top, name);
        let is_oci = has(b"oci-layout") && has(b"index.json");
        let is_docker = has(b"manifest.json") && (has(b"repositories") || has_layer);
        if is_oci || is_docker {
            let advice = "for the container's files, extract it, and give each layer that its \
                          manifest lists to sixfs import --layer, in order";
            ensure!(!self.rules.layer, "it is a saved container image, not a layer; {advice}");
            let fact = "it is a saved container image, so its layers are added as files";
            self.warn(Concern::Other, b"the source", format_args!("{fact}; {advice}"));
        }
        Ok(())
    }
}
