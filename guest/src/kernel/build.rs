//! Builds the guest kernel from the distribution's source, into the cache.

use std::collections::HashSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, thread};

use super::{CONFIG, KernelError, SHOW_MEM, cache_dir, cached_kernel, io_error, options};

const DEFAULT_SOURCE: &str = "/usr/src/linux-source-6.12.tar.xz";
/// What `make tinyconfig` applies. Passing them to `allnoconfig` together with [`CONFIG`] keeps off
/// the many options that would default to on once ours make them visible.
const TINY_CONFIGS: [&str; 3] = [
    "kernel/configs/tiny-base.config",
    "kernel/configs/tiny.config",
    "arch/x86/configs/tiny.config",
];
/// Each program that the build runs, with its Debian package.
const TOOLS: [(&str, &str); 8] = [
    ("make", "make"),
    ("gcc", "gcc"),
    ("strip", "binutils"),
    ("flex", "flex"),
    ("bison", "bison"),
    ("bc", "bc"),
    ("tar", "tar"),
    ("xz", "xz-utils"),
];
/// More than half of the source. The `Kconfig` files in these folders are still needed.
const UNUSED_SOURCE: [&str; 10] = [
    "*/Documentation/*/*",
    "*/arch/*/boot/dts/*.dts*",
    "*/drivers/gpu/*.[ch]",
    "*/drivers/media/*.[ch]",
    "*/drivers/net/ethernet/*.[ch]",
    "*/drivers/net/wireless/*.[ch]",
    "*/drivers/scsi/*/*.[ch]",
    "*/drivers/staging/*.[ch]",
    "*/tools/perf/*",
    "*/tools/testing/*",
];
/// Keeps the builder's name and the time out of the kernel, so that equal sources build alike.
const BUILD_IDENTITY: [(&str, &str); 4] = [
    ("KBUILD_BUILD_USER", "ignite"),
    ("KBUILD_BUILD_HOST", "ignite"),
    ("KBUILD_BUILD_VERSION", "1"),
    ("KBUILD_BUILD_TIMESTAMP", "1970-01-01"),
];
const EXPECTED_FILES: u32 = 1299;
const LOG_LINES_SHOWN: usize = 20;

#[derive(Clone, Debug, Default)]
pub struct BuildOptions {
    /// A tarball or an unconfigured tree, which is left as it is. Debian's package by default.
    pub source: Option<PathBuf>,
    /// Builds even if the cache has this kernel.
    pub force: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Another process is building the kernel.
    Waiting,
    Unpacking,
    Configuring,
    /// `expected` is an estimate, never less than `files`.
    Compiling {
        files: u32,
        expected: u32,
    },
}

/// Returns the cached kernel, building it if need be. That takes about fifteen minutes of CPU time.
pub fn build(
    options: &BuildOptions,
    mut progress: impl FnMut(Progress),
) -> Result<PathBuf, KernelError> {
    build_in(&cache_dir()?, options, &mut progress)
}

fn build_in(
    cache: &Path,
    options: &BuildOptions,
    progress: &mut dyn FnMut(Progress),
) -> Result<PathBuf, KernelError> {
    let kernel = cached_kernel(cache);
    let is_done = || !options.force && kernel.is_file();
    let source = options.source.as_deref().unwrap_or(Path::new(DEFAULT_SOURCE));
    let source = fs::canonicalize(source).map_err(|_| KernelError::NoSource(source.to_owned()));
    if is_done() && (options.source.is_none() || source.is_ok()) {
        return Ok(kernel);
    }
    let source = source?;
    check_tools()?;
    let _lock = lock(cache, progress)?;
    if is_done() {
        return Ok(kernel);
    }

    let work = work_dir(cache)?;
    let work = work.path();
    let tree = if source.is_dir() {
        source.clone()
    } else {
        progress(Progress::Unpacking);
        unpack(&source, work)?
    };
    if !TINY_CONFIGS.iter().all(|config| tree.join(config).is_file()) {
        return Err(KernelError::WrongSource(source));
    }
    progress(Progress::Configuring);
    configure(&tree, work)?;
    compile(&tree, work, progress)?;
    publish(work, cache, &kernel)?;
    Ok(kernel)
}

/// The lines of `wanted` that the configuration `actual` contradicts.
fn refused_options(wanted: &str, actual: &str) -> Vec<String> {
    let actual: HashSet<&str> = actual.lines().collect();
    let took = |line: &str| match line.strip_prefix("# ") {
        Some(off) => !actual.contains(off.replace(" is not set", "=y").as_str()),
        None => actual.contains(line),
    };
    options(wanted).filter(|line| !took(line)).map(str::to_owned).collect()
}

fn check_tools() -> Result<(), KernelError> {
    let succeeds = |program: &str, arguments: &[&str]| {
        let output = Command::new(program).args(arguments).output();
        output.is_ok_and(|output| output.status.success())
    };
    let mut missing: Vec<_> = TOOLS
        .into_iter()
        .filter(|(program, _)| !succeeds(program, &["--version"]))
        .map(|(_, package)| package)
        .collect();
    if !succeeds("gcc", &["-E", "-include", "gelf.h", "-xc", "/dev/null"]) {
        missing.push("libelf-dev");
    }
    if missing.is_empty() { Ok(()) } else { Err(KernelError::MissingPackages(missing)) }
}

fn lock(cache: &Path, progress: &mut dyn FnMut(Progress)) -> Result<File, KernelError> {
    fs::create_dir_all(cache).map_err(io_error("create", cache))?;
    let path = cache.join("kernel.lock");
    let file = File::create(&path).map_err(io_error("create", &path))?;
    if let Err(TryLockError::WouldBlock) = file.try_lock() {
        progress(Progress::Waiting);
    }
    file.lock().map_err(io_error("lock", &path))?;
    Ok(file)
}

/// The caller holds the lock, so whatever is there already was left by an interrupted build.
fn work_dir(cache: &Path) -> Result<tempfile::TempDir, KernelError> {
    const NAME: &str = "kernel-build";
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-".contains(c);
    // The kernel's makefiles paste paths into shell commands without quoting them.
    if !cache.to_str().is_some_and(|path| path.chars().all(is_plain)) {
        return tempfile::tempdir().map_err(io_error("create a folder in", env::temp_dir()));
    }
    let path = cache.join(NAME);
    if path.exists() {
        fs::remove_dir_all(&path).map_err(io_error("remove", &path))?;
    }
    let created = tempfile::Builder::new().prefix(NAME).rand_bytes(0).tempdir_in(cache);
    created.map_err(io_error("create", &path))
}

fn unpack(tarball: &Path, work: &Path) -> Result<PathBuf, KernelError> {
    let tree = work.join("source");
    fs::create_dir(&tree).map_err(io_error("create", &tree))?;
    let mut tar = Command::new("tar");
    tar.args(UNUSED_SOURCE.map(|pattern| format!("--exclude={pattern}")))
        .args(["--extract", "--strip-components=1", "--no-same-owner", "--file"])
        .arg(tarball)
        .env("XZ_OPT", "-T0")
        .current_dir(&tree);
    run("unpack", &mut tar, work, |_| {})?;
    Ok(tree)
}

fn configure(tree: &Path, work: &Path) -> Result<(), KernelError> {
    let read = |path: PathBuf| fs::read_to_string(&path).map_err(io_error("read", &path));
    let mut wanted = String::new();
    for config in TINY_CONFIGS {
        wanted += &read(tree.join(config))?;
    }
    let path = work.join("wanted.config");
    fs::write(&path, wanted + CONFIG).map_err(io_error("write", &path))?;
    let mut make = make(tree, work);
    run("configure", make.arg("allnoconfig").env("KCONFIG_ALLCONFIG", &path), work, |_| {})?;

    let refused = refused_options(CONFIG, &read(work.join("objects/.config"))?);
    if refused.is_empty() { Ok(()) } else { Err(KernelError::OptionsRefused(refused)) }
}

fn compile(
    tree: &Path,
    work: &Path,
    progress: &mut dyn FnMut(Progress),
) -> Result<(), KernelError> {
    // Make prefers a source among the objects to the tree's, which so stays as it is.
    let folder = work.join("objects/mm");
    let added =
        fs::create_dir_all(&folder).and_then(|()| fs::write(folder.join("show_mem.c"), SHOW_MEM));
    added.map_err(io_error("write in", &folder))?;
    let mut files = 0;
    run("compile", make(tree, work).arg("vmlinux"), work, |line| {
        if line.starts_with(b"  CC ") {
            files += 1;
            progress(Progress::Compiling { files, expected: EXPECTED_FILES.max(files) });
        }
    })
}

/// Puts the kernel in place whole or not at all.
fn publish(work: &Path, cache: &Path, kernel: &Path) -> Result<(), KernelError> {
    let built = work.join("objects/vmlinux");
    run("strip", Command::new("strip").arg(&built), work, |_| {})?;
    let copy = || {
        let mut file = tempfile::NamedTempFile::new_in(cache)?;
        io::copy(&mut File::open(&built)?, &mut file)?;
        file.as_file().set_permissions(fs::Permissions::from_mode(0o644))?;
        file.as_file().sync_all()?;
        file.persist(kernel)?;
        Ok(())
    };
    copy().map_err(io_error("write", kernel))
}

fn make(tree: &Path, work: &Path) -> Command {
    let jobs = thread::available_parallelism().map_or(1, usize::from);
    let mut make = Command::new("make");
    // An outer make's flags and variables, such as V or ARCH, would reach into this one.
    make.env_clear()
        .envs(["PATH", "TMPDIR"].into_iter().filter_map(|name| Some((name, env::var_os(name)?))))
        .envs(BUILD_IDENTITY)
        .env("KBUILD_OUTPUT", work.join("objects"))
        .arg(format!("-j{jobs}"))
        .current_dir(tree);
    make
}

/// Runs one step. If it fails, the error holds the end of what it wrote to standard error.
fn run(
    step: &'static str,
    command: &mut Command,
    work: &Path,
    mut on_line: impl FnMut(&[u8]),
) -> Result<(), KernelError> {
    let path = work.join("log");
    let log = File::create(&path).map_err(io_error("create", &path))?;
    let program = command.get_program().to_owned();
    let spawned = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log).spawn();
    let mut child = spawned.map_err(io_error("run", &program))?;
    if let Some(output) = child.stdout.take() {
        BufReader::new(output).split(b'\n').map_while(Result::ok).for_each(|line| on_line(&line));
    }
    let status = child.wait().map_err(io_error("wait for", &program))?;
    if status.success() {
        return Ok(());
    }
    let log = fs::read(&path).map_err(io_error("read", &path))?;
    let log = format!("{}{} ended with {status}", String::from_utf8_lossy(&log), program.display());
    let lines: Vec<_> = log.lines().collect();
    let log = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
    Err(KernelError::Step { step, log })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_from(cache: &Path, source: &Path) -> Result<PathBuf, KernelError> {
        let options = BuildOptions { source: Some(source.to_owned()), force: false };
        build_in(cache, &options, &mut |_| {})
    }

    #[test]
    fn options_that_did_not_take_are_named() {
        let wanted = "# Why.\nCONFIG_A=y\nCONFIG_B=y\nCONFIG_N=32\n\
                      # CONFIG_C is not set\n# CONFIG_D is not set\n";
        let actual = "CONFIG_A=y\n# CONFIG_B is not set\nCONFIG_N=320\nCONFIG_C=y\n";
        let refused = refused_options(wanted, actual);
        assert_eq!(refused, ["CONFIG_B=y", "CONFIG_N=32", "# CONFIG_C is not set"]);
    }

    #[test]
    fn a_cached_kernel_is_not_built_again() {
        let cache = tempfile::tempdir().unwrap();
        let kernel = cached_kernel(cache.path());
        fs::write(&kernel, "kernel").unwrap();
        let mut unexpected = |progress| panic!("{progress:?}");
        let built = build_in(cache.path(), &BuildOptions::default(), &mut unexpected);
        assert_eq!(built.unwrap(), kernel);
    }

    #[test]
    fn a_bad_source_is_named_and_leaves_only_the_lock() {
        let (cache, source) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (cache, source) = (cache.path(), source.path());
        fs::create_dir_all(cache.join("kernel-build/interrupted")).unwrap();
        let tarball = source.join("linux.tar.xz");
        assert!(matches!(build_from(cache, &tarball), Err(KernelError::NoSource(_))));
        fs::write(&tarball, [7; 4096]).unwrap();
        let error = build_from(cache, &tarball).unwrap_err();
        assert!(matches!(error, KernelError::Step { step: "unpack", .. }), "{error}");
        assert!(matches!(build_from(cache, source), Err(KernelError::WrongSource(_))));

        let left: Vec<_> = fs::read_dir(cache).unwrap().map(|e| e.unwrap().file_name()).collect();
        assert_eq!(left, ["kernel.lock"]);
    }
}
