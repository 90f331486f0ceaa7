//! The buffer cache as a library: `cargo run --example cache`.

use sixfs::cache::{BlockNo, Cache, Config};
use sixfs::device::Image;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let file = tempfile::NamedTempFile::new()?;
    file.as_file().set_len(1 << 20)?;

    let cache = Cache::new(Config::new(32))?;
    let disk = cache.attach(Image::open(file.path())?);
    let blocks = || (1..=100).filter_map(BlockNo::new);

    // More blocks than buffers, so getblk has to write some out to make room (case 3).
    for block in blocks() {
        let mut buf = cache.getblk(disk.block(block))?;
        buf.fill(block.get() as u8);
        buf.bdwrite();
    }
    cache.bsync(disk)?;
    cache.binval(disk);

    for block in blocks() {
        let buf = cache.breada(disk.block(block), 8)?;
        assert_eq!(u32::from(buf[0]), block.get());
    }
    cache.check()?;
    println!("{:#?}", cache.stats());
    Ok(())
}
