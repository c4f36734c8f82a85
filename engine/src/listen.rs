//! Opens a listening socket, for a node or for the monitor.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 4096;
/// The kernel closes a killed process's io_uring, and so its listeners, a little after its death.
const PORT_PATIENCE: Duration = Duration::from_secs(2);

/// With `is_one_family`, the IPv6 wildcard leaves IPv4 to another socket.
pub(crate) fn listen_on(address: SocketAddr, is_one_family: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // A restart must not wait for the last run's connections to time out.
    socket.set_reuse_address(true)?;
    if is_one_family && address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    let started = Instant::now();
    while let Err(error) = socket.bind(&address.into()) {
        if error.kind() != io::ErrorKind::AddrInUse || started.elapsed() > PORT_PATIENCE {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
