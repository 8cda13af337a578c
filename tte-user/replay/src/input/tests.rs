//! Each of the [`Limits`] is exact. They are small here, and differ so that none can stand in for another.

use tte_core::config::Config;

use crate::Result;
use crate::input::{InputFile, Limits, Progress};
use crate::network::{Graph, Network, Options};
use crate::router::{Router, Setup};

const LIMITS: Limits = Limits { flows: 10, routes: 20, rows: 30, unsorted_demands: 40, paths: 4 };

fn file(head: &str, rows: usize, row: fn(usize) -> String) -> InputFile {
    let mut file = InputFile::from_bytes("f", head.to_owned() + &(0..rows).map(row).collect::<String>());
    file.limits = LIMITS;
    file
}

fn router(trace: &InputFile, routes: Option<&InputFile>) -> Result<()> {
    let config = Config::parse(b"[[link]]\ninterface = 'pri'\ncapacity = '1G'", "tte.toml")?;
    let setup = Setup { config: Some(&config), routes, link: Some("pri"), ..Setup::default() };
    Router::open(std::slice::from_ref(trace), setup, &Progress::default()).map(drop)
}

#[track_caller]
fn assert_exact(limit: usize, fault: &str, open: impl Fn(usize) -> Result<()>) {
    open(limit).unwrap();
    let error = open(limit + 1).unwrap_err().to_string();
    assert!(error.contains(fault), "{error}");
}

#[test]
fn flows_are_limited() {
    let trace = |rows| file("time,flow,bps\n", rows, |n| format!("{n},{n},1\n"));
    assert_exact(LIMITS.flows, "f:12: there are more than 10 flows", |rows| router(&trace(rows), None));
}

#[test]
fn too_many_rows_are_refused_before_the_rest_is_read() {
    const LIMIT: usize = LIMITS.rows as usize;
    let row = |n| if n <= LIMIT { format!("{},a,1\n", n % 2) } else { "never read".into() };
    let trace = |rows| file("time,flow,bps\n", if rows > LIMIT { rows + 1 } else { rows }, row);
    assert_exact(LIMIT, "more than 30 rows", |rows| router(&trace(rows), None));
}

#[test]
fn demands_out_of_order_are_limited() {
    let graph = Graph::read(&InputFile::from_bytes("g", "NODES 2\na\nb\nEDGES 1\ne 0 1 1 1")).unwrap();
    assert_exact(LIMITS.unsorted_demands, "over 40 rows are out of order", |rows| {
        let demands = file("time,src,dst,bps\n", rows, |n| format!("{},a,b,1\n", n % 2));
        Network::open(graph.clone(), demands, Options::default(), &Progress::default()).map(drop)
    });
}

#[test]
fn routes_are_limited() {
    let empty_capture =
        InputFile::from_bytes("c", [0xa1b2_c3d4, 0x0004_0002, 0, 0, 128, 1].map(u32::to_le_bytes).concat());
    for (rows, fault) in [(LIMITS.routes, "no traffic"), (LIMITS.routes + 1, "more than 20 routes")] {
        let routes = file("", rows, |n| format!("fd00::{n:x}\n"));
        let error = router(&empty_capture, Some(&routes)).unwrap_err();
        assert!(error.to_string().contains(fault), "{error}");
    }
}
