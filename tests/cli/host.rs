//! `arma run` on a host that stands in its way, and under the seccomp profile that we ship.

use std::fs;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Resource, Rlimit, setrlimit};
use seccompiler::BpfProgram;
use serde_json::{Value, json};

use crate::cluster::{Cluster, lines};
use crate::process::Process;

/// `None` if this architecture lacks one of the calls.
fn compile(calls: &[&str], on_match: &Value, otherwise: &Value) -> Option<BpfProgram> {
    let rules: Vec<_> = calls.iter().map(|call| json!({ "syscall": call })).collect();
    let filter = json!({ "match_action": on_match, "mismatch_action": otherwise, "filter": rules });
    let text = json!({ "arma": filter }).to_string();
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    seccompiler::compile_from_json(text.as_bytes(), architecture).ok()?.remove("arma")
}

fn failing_with(errno: i32, call: &str) -> BpfProgram {
    compile(&[call], &json!({ "errno": errno }), &json!("allow")).unwrap()
}

#[expect(unsafe_code, reason = "only the child may be filtered")]
fn confine(command: &mut Command, filter: BpfProgram) {
    let apply = move || seccompiler::apply_filter(&filter).map_err(|_| rustix::io::Errno::PERM);
    // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(move || Ok(apply()?)) };
}

#[test]
fn a_port_in_use_is_named() {
    let cluster = Cluster::init("");
    let _taken = TcpListener::bind(("127.0.0.1", cluster.base_port() + 1)).unwrap();
    let address = format!("127.0.0.1:{}", cluster.base_port() + 1);
    cluster.arma("run net/party-1").fails_saying(&["in use", "batcher:0", &address]);
}

#[test]
fn a_data_folder_in_use_is_named_and_its_user_is_undisturbed() {
    let cluster = Cluster::init("--parties 1");
    let _party = cluster.start(1);
    cluster.arma("run net/party-1").fails_saying(&["data folder is in use", "net/party-1/data"]);
    cluster.arma("rejoin net/party-1").fails_saying(&["data folder is in use"]);
    cluster.submit(&lines("still here", 10));
}

#[test]
#[expect(unsafe_code, reason = "only the child may be limited")]
fn a_low_memlock_limit_is_named_with_its_remedy() {
    let cluster = Cluster::init("--parties 1");
    let mut command = cluster.command("run net/party-1 --only router");
    let limit = Rlimit { current: Some(64 << 10), maximum: Some(64 << 10) };
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Memlock, limit)?)) };
    let phrases = ["memlock limit is 64KiB", "ulimit -l 512", "LimitMEMLOCK=512K"];
    Process::spawn(command).finish().fails_saying(&phrases);
}

#[test]
fn a_blocked_io_uring_is_blamed_on_seccomp() {
    let cluster = Cluster::init("--parties 1");
    for call in ["io_uring_setup", "io_uring_enter", "io_uring_register"] {
        for errno in [libc::EPERM, libc::ENOSYS] {
            let mut command = cluster.command("run net/party-1");
            confine(&mut command, failing_with(errno, call));
            let phrases = ["seccomp filter blocks io_uring", call, "deploy/seccomp.json"];
            Process::spawn(command).finish().fails_saying(&phrases);
        }
    }
    assert!(!cluster.path("net/party-1/data").exists());
}

#[test]
fn a_party_makes_no_system_call_that_the_shipped_profile_lacks() {
    let profile: Value = serde_json::from_str(include_str!("../../deploy/seccomp.json")).unwrap();
    let groups = profile["syscalls"].as_array().unwrap().iter();
    let names = groups.flat_map(|group| group["names"].as_array().unwrap());
    let (allow, kill) = (json!("allow"), json!("kill_process"));
    let exists = |call: &&str| compile(&[call], &allow, &kill).is_some();
    let listed: Vec<&str> = names.map(|name| name.as_str().unwrap()).filter(exists).collect();

    let cluster = Cluster::init("--parties 2 --hosts localhost,localhost");
    cluster.edit("net/party-1/party.toml", |text| text + "[disks]\nshard.1 = 'other'\n");
    let _other = cluster.start(2);
    for label in ["on a new disk", "after a restart"] {
        let mut command = cluster.command("run net/party-1");
        confine(&mut command, failing_with(libc::ENOSYS, "clone3"));
        confine(&mut command, compile(&listed, &allow, &kill).unwrap());
        let mut party = Process::spawn(command);
        party.wait_for_log(" ready\n");
        cluster.submit(&lines(label, 200));
        cluster.arma("top net/party-1 --interval 100ms").succeeds();
        party.stop();
    }
}

#[test]
fn each_executor_is_pinned_where_cores_says() {
    let cluster = Cluster::init("--parties 1");
    let map = cluster.arma("cores net/party-1 --json").succeeds();
    let map: Value = serde_json::from_str(&map).unwrap();
    let party = cluster.start(1);
    cluster.submit(&lines("pinned", 10));
    let threads = fs::read_dir(format!("/proc/{}/task", party.pid().as_raw_nonzero())).unwrap();
    let status_of = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("status")).ok();
    let threads: Vec<String> = threads.flatten().filter_map(status_of).collect();
    for cpu in map["executors"].as_array().unwrap() {
        let name = format!("Name:\tarma-cpu{cpu}\n");
        let status = threads.iter().find(|status| status.starts_with(&name)).unwrap();
        assert!(status.contains(&format!("Cpus_allowed_list:\t{cpu}\n")), "{status}");
    }
}
