//! Imports point down the layers of `docs/design.md`.

use std::path::{Path, PathBuf};

/// Each module may use only those after it. `fs` itself holds the state that its own layers share.
const LAYERS: &str = "cli daemon fuse observe archive library volume fsck \
    fs::names fs::file fs::inode fs::alloc fs::txn fs journal disk error layout cache device sys";

/// The position of the layer that a module's `path` lies in.
fn layer_of(path: &str) -> Option<usize> {
    LAYERS.split(' ').position(|layer| format!("{path}::").starts_with(&format!("{layer}::")))
}

fn sources(dir: &Path) -> Vec<PathBuf> {
    let paths = dir.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

#[test]
fn no_module_imports_one_above_it() {
    let mut checked = 0;
    for file in sources(Path::new("src")) {
        let module = file.strip_prefix("src").unwrap().with_extension("");
        let module = module.to_str().unwrap().replace('/', "::");
        if module.contains("tests") || ["lib", "main"].contains(&&*module) {
            continue;
        }
        // The files beside `fs/mod.rs` use all of its layers.
        let is_top_of_fs = layer_of(&module) == layer_of("fs");
        let own = layer_of(if is_top_of_fs { "fs::names" } else { &module }).expect(&module);
        for line in std::fs::read_to_string(&file).unwrap().lines() {
            let Some((_, import)) = line.split_once("use crate::") else { continue };
            let used = layer_of(import.trim_end_matches(';')).expect(line);
            assert!(used >= own, "{module}: {line}");
            checked += 1;
        }
    }
    assert!(checked > 300, "{checked}");
}
