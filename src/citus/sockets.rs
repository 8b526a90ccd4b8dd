//! The TCP connections of another process, as Linux lists them. Elsewhere none is found.

use std::fs;
use std::net::{IpAddr, SocketAddr};

/// An address is written as 32-bit words in the processor's byte order, and a port follows a colon.
fn endpoint(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let mut bytes = Vec::new();
    for start in (0..address.len()).step_by(8) {
        bytes.extend(u32::from_str_radix(address.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let address =
        <[u8; 4]>::try_from(&*bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(&*bytes).map(IpAddr::from));
    Some(canonical((address.ok()?, u16::from_str_radix(port, 16).ok()?).into()))
}

fn canonical(endpoint: SocketAddr) -> SocketAddr {
    (endpoint.ip().to_canonical(), endpoint.port()).into()
}

/// Whether a process has the near end of this connection open.
pub fn has_connection(process: u32, near: SocketAddr, far: SocketAddr) -> bool {
    let files = fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
    let files: Vec<_> = files.filter_map(|file| fs::read_link(file.path()).ok()).collect();
    let is_it = |line: &str| match line.split_whitespace().collect::<Vec<_>>().as_slice() {
        [_, local, remote, _, _, _, _, _, _, inode, ..] => {
            (endpoint(local), endpoint(remote)) == (Some(canonical(near)), Some(canonical(far)))
                && files.contains(&format!("socket:[{inode}]").into())
        }
        _ => false,
    };
    let table = |name| fs::read_to_string(format!("/proc/{process}/net/{name}")).unwrap_or_default();
    ["tcp", "tcp6"].into_iter().any(|name| table(name).lines().any(is_it))
}

#[cfg(target_os = "linux")]
#[test]
fn a_connection_is_found_only_in_its_process_and_while_it_is_open() -> std::io::Result<()> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let stream = std::net::TcpStream::connect(listener.local_addr()?)?;
    let (near, far, process) = (stream.local_addr()?, stream.peer_addr()?, std::process::id());
    let mapped = (std::net::Ipv4Addr::LOCALHOST.to_ipv6_mapped(), near.port()).into();
    assert!(has_connection(process, near, far) && has_connection(process, mapped, far));
    assert!(!has_connection(process, near, near));
    assert!(!has_connection(std::os::unix::process::parent_id(), near, far));
    drop(stream);
    assert!(!has_connection(process, near, far));
    Ok(())
}
