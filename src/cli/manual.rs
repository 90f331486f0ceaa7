//! `sixfs manual`: man pages and shell completions, from the same definitions as `--help`.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::mkfs::Mkfs;
use super::{Sixfs, about, check, mount, umount};

/// What file(1) needs to know an image.
const MAGIC: &str = "\
4112\tstring\tsixfs\\0\\0\\0\tsixfs filesystem
>4120\tulelong\tx\t\\b, version %u
>4228\tulelong\tx\t\\b, %u blocks
>4152\tstring/64\t>\\0\t\\b, label \"%s\"
";

/// Write the man pages, shell completions and the magic for file(1)
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs manual ~/.local/share")]
pub struct Manual {
    /// A data directory, such as /usr/local/share
    dir: PathBuf,
}

impl Manual {
    pub fn run(self) -> Result<()> {
        about(&self.dir, || {
            let commands = [Sixfs::command(), Mkfs::command()];
            let helpers = [
                mount::Helper::command(),
                umount::Helper::command(),
                check::Fsck::command().name("fsck.sixfs"),
                Mkfs::command().name("mkfs.sixfs"),
            ];
            for command in &commands {
                clap_mangen::generate_to(command.clone(), self.make_subdirectory("man/man1")?)?;
                self.write_completions(command.clone())?;
            }
            for helper in helpers {
                clap_mangen::Man::new(helper)
                    .section("8")
                    .generate_to(self.make_subdirectory("man/man8")?)?;
            }
            Ok(fs::write(self.make_subdirectory("sixfs")?.join("magic"), MAGIC)?)
        })
    }

    fn make_subdirectory(&self, name: &str) -> Result<PathBuf> {
        fs::create_dir_all(self.dir.join(name))?;
        Ok(self.dir.join(name))
    }

    fn write_completions(&self, mut command: clap::Command) -> Result<()> {
        let name = command.get_name().to_owned();
        let places = [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ];
        for (shell, dir, file) in places {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            fs::write(self.make_subdirectory(dir)?.join(file), script)?;
        }
        Ok(())
    }
}
