//! Reads every file of an image through the library, or of a directory through `std::fs`, and prints
//! how many files and bytes there are. The two functions differ only in whom they ask.

use std::io;
use std::path::{Path, PathBuf};

use sixfs::Filesystem;

#[derive(Default)]
struct Total {
    files: usize,
    bytes: usize,
}

fn read_image(fs: &Filesystem, dir: &Path, total: &mut Total) -> io::Result<()> {
    for entry in fs.read_dir(dir)? {
        if entry.file_type().is_dir() {
            read_image(fs, &entry.path(), total)?;
        } else if entry.file_type().is_file() {
            total.files += 1;
            total.bytes += fs.read(entry.path())?.len();
        }
    }
    Ok(())
}

fn read_directory(dir: &Path, total: &mut Total) -> io::Result<()> {
    for entry in std::fs::read_dir(dir)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            read_directory(&entry.path(), total)?;
        } else if entry.file_type()?.is_file() {
            total.files += 1;
            total.bytes += std::fs::read(entry.path())?.len();
        }
    }
    Ok(())
}

fn main() -> io::Result<()> {
    let Some(path) = std::env::args_os().nth(1).map(PathBuf::from) else {
        return Err(io::Error::other("usage: read-all IMAGE | DIRECTORY"));
    };
    let mut total = Total::default();
    if path.is_dir() {
        read_directory(&path, &mut total)?;
    } else {
        read_image(&Filesystem::open(&path)?, Path::new("/"), &mut total)?;
    }
    println!("{} files, {} bytes", total.files, total.bytes);
    Ok(())
}
