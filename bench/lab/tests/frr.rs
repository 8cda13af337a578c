//! FRR in the lab.

use anyhow::{Result, ensure};
use tte_lab::{Frr, IsisConfig, Namespace, veth, wait_for};

#[test]
fn two_routers_learn_each_others_routes_and_names() -> Result<()> {
    let (a, b) = (Namespace::new("a")?, Namespace::new("b")?);
    veth(&a, "ab", &b, "ba")?;
    a.ip("address add 10.0.0.1/30 dev ab")?;
    b.ip("address add 10.0.0.2/30 dev ba\naddress add 10.255.0.2/32 dev lo")?;
    let near = Frr::start(&a, &IsisConfig::new(1, "near").link("ab", 10))?;
    let _far = Frr::start(&b, &IsisConfig::new(2, "far").link("ba", 10))?;
    wait_for("the route", || {
        ensure!(a.ip("route show 10.255.0.2")?.contains("via 10.0.0.2"), "{}", near.log());
        Ok(())
    })?;
    let names = near.show("isis hostname")?;
    assert!(names.contains("0000.0000.0002 far"), "{names}");
    Ok(())
}
