//! Limits that keep one client from shutting others out.

use super::consortium::{Consortium, Dialect};
use super::envelope::{Draft, Place, transactions};
use super::grpc::{Connection, Security};
use super::identity::Request;
use super::protobuf::number_in;

#[test]
fn idle_strangers_give_way_and_one_reader_gets_a_quarter_of_the_places() {
    let consortium = Consortium::new(Dialect::Classic, 1);
    let (cluster, admin) = (consortium.init("--plain-clients"), &consortium.admin);
    cluster.edit("net/party-1/fabric/gateway.toml", |text| text + "connections = 2\nreaders = 4\n");
    let _party = cluster.start(1);
    let connect = || Connection::try_to(&cluster, 1, Security::Plain);

    let writer = connect().unwrap();
    writer.submit(&transactions(admin, "first", 1));
    let _strangers = [(); 5].map(|()| connect().unwrap());
    let reader = connect().unwrap();
    let mut following = reader.call("Deliver");
    following.send(&Draft::seek(admin, Place::Oldest, Place::At(u64::MAX), b"").signed());
    assert_eq!(number_in(&following.receive().unwrap(), 1), 0);
    assert!(connect().is_err());
    writer.submit(&transactions(admin, "second", 1));

    let peer = consortium.shop.issue(Request::in_unit("peer"));
    let seek = |signer| Draft::seek(signer, Place::Oldest, Place::Oldest, b"").signed();
    assert_eq!([admin, &peer].map(|signer| reader.deliver(seek(signer)).1), [503, 200]);
}
