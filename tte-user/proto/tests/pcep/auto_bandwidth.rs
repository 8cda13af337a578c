//! RFC 8733 and its update: the draft's examples and every row of its table of defaults, by what the PCC does.

use tte_core::auto_bandwidth::Attribute::{self, *};
use tte_core::auto_bandwidth::{Attributes, Changes, Setting};
use tte_core::units::Rate;
use tte_proto::pcep::ErrorCode;
use tte_proto::pcep::packet::*;

use crate::build::*;
use crate::codec::with_sub_tlvs;

const DAY: u64 = 86_400;
/// A sample a second, and an adjustment every ten.
const QUICK: &str = "sample-interval = '1s', adjustment-interval = '10s'";

fn router(keys: &str) -> Router {
    Router::delegating(&format!("bandwidth = '100Mbit'\nauto-bandwidth = {{ {keys} }}"))
}

fn changing(changes: Changes) -> Record {
    Record { lspa: Some(Lspa { auto_bandwidth: Some(changes) }), ..order(1, &[100]) }
}

fn zeros(attribute: Attribute) -> Record {
    changing([(attribute, Setting::ZEROS)].into())
}

/// An LSP that a PCInitiate creates with these sub-TLVs, as each PCUpd then leaves it.
fn example(initiated: &str, updates: &[&str]) -> Attributes {
    let mut router = Router::delegating("");
    router.send(&Message::Initiate(vec![Record {
        lspa: with_sub_tlvs(initiated).lspa,
        ..creation("x", &[100])
    }]));
    for update in updates {
        router.update(Record { lspa: with_sub_tlvs(update).lspa, ..order(2, &[100]) });
    }
    router.lsp("x").unwrap().auto_bandwidth.clone().unwrap()
}

fn mbps(attributes: &Attributes, attribute: Attribute) -> Option<u64> {
    attributes.get(attribute).map(|setting| setting.rate.bps() / 1_000_000)
}

#[test]
fn example_1_removes_the_threshold_and_leaves_the_sample_interval() {
    let initiated = "00010004 00000258  00020004 0002a300  00040004 49989680";
    let summary = |it: Attributes| {
        (it.seconds(SampleInterval), it.seconds(AdjustmentInterval), mbps(&it, AdjustmentThreshold))
    };
    assert_eq!(summary(example(initiated, &[])), (600, 172_800, Some(10)));
    for update in ["00020004 00015180  00040004 00000000", "00020004 00000000  00040004 00000000"] {
        assert_eq!(summary(example(initiated, &[update])), (600, 86_400, None));
    }
}

#[test]
fn example_2_restores_the_sample_interval() {
    assert_eq!(example("00010004 000003e8", &[]).seconds(SampleInterval), 1000);
    assert_eq!(example("00010004 000003e8", &["00010004 00000000"]).seconds(SampleInterval), 300);
}

#[test]
fn example_3_removes_one_threshold_and_then_the_other() {
    let both = |it: Attributes| (mbps(&it, AdjustmentThreshold), mbps(&it, DownAdjustmentThreshold));
    let (initiated, updates) =
        ("00040004 49989680  00060004 4a189680", ["00060004 00000000", "00040004 00000000"]);
    assert_eq!(both(example(initiated, &[])), (Some(10), Some(20)));
    assert_eq!(both(example(initiated, &updates[..1])), (Some(10), Some(10)));
    assert_eq!(both(example(initiated, &updates)), (None, None));
    // The value that the draft prints for 20 Mbit/s is negative.
    assert_eq!(both(example("00040004 49989680  00060004 93312d00", &[])), (Some(10), Some(10)));
}

/// With `keys`, some traffic (Mbit/s, seconds) leads to the first adjustment `set` (second, Mbit/s). Once zeros have
/// restored the attribute, it leads to `default`. The bandwidth starts at 100 Mbit/s.
fn row(
    attribute: Attribute,
    keys: &str,
    traffic: &[(u64, u64)],
    set: Option<(u64, u64)>,
    default: Option<(u64, u64)>,
) {
    let first = |mut router: Router| {
        let mut start = 0;
        traffic.iter().find_map(|&(mbps, seconds)| {
            start += seconds;
            router.carry(mbps, seconds).first().map(|&(second, mbps)| (start - seconds + second, mbps))
        })
    };
    assert_eq!(first(router(keys)), set, "{attribute:?} as set");
    let mut restored = router(keys);
    restored.update(zeros(attribute));
    assert_eq!(first(restored), default, "{attribute:?} by default");
}

#[test]
fn the_intervals_default_to_five_minutes_a_day_and_each_other() {
    let burst = [(900, 100), (0, 500)];
    row(
        SampleInterval,
        "sample-interval = '100s', adjustment-interval = '600s'",
        &burst,
        Some((600, 900)),
        Some((600, 300)),
    );
    row(
        AdjustmentInterval,
        "adjustment-interval = '600s'",
        &[(200, DAY)],
        Some((600, 200)),
        Some((DAY, 200)),
    );
    let keys = format!("{QUICK}, down-adjustment-interval = '30s'");
    row(DownAdjustmentInterval, &keys, &[(50, 30)], Some((30, 50)), Some((10, 50)));
    row(DownAdjustmentInterval, &keys, &[(150, 30)], Some((10, 150)), Some((10, 150)));
}

#[test]
fn the_thresholds_default_to_none_five_percent_and_each_other() {
    let with = |keys: &str| format!("{QUICK}, {keys}");
    row(
        AdjustmentThreshold,
        &with("adjustment-threshold = '2Mbit'"),
        &[(101, 10), (102, 10)],
        Some((20, 102)),
        None,
    );
    let keys = with("adjustment-threshold-percentage = { percent = 10, minimum = '20Mbit' }");
    let rising = [(104, 10), (105, 10), (119, 10), (120, 10)];
    row(AdjustmentThresholdPercentage, &keys, &rising, Some((40, 120)), Some((20, 105)));
    let keys = with("adjustment-threshold = '3Mbit', down-adjustment-threshold = '1Mbit'");
    row(DownAdjustmentThreshold, &keys, &[(99, 10), (98, 10), (97, 10)], Some((10, 99)), Some((30, 97)));
    let keys = with(
        "adjustment-threshold-percentage = { percent = 10 }, down-adjustment-threshold-percentage = { percent = 50 }",
    );
    let falling = [(91, 10), (90, 10), (51, 10), (50, 10)];
    row(DownAdjustmentThresholdPercentage, &keys, &falling, Some((40, 50)), Some((20, 90)));
}

#[test]
fn a_bandwidth_outside_its_bounds_is_adjusted_although_the_traffic_is_steady() {
    let idle = format!("auto-bandwidth = {{ {QUICK}, minimum-bandwidth = '30Mbit' }}");
    assert_eq!(Router::delegating(&idle).carry(0, 60), [(10, 30)]);
    let busy = format!("bandwidth = '100Mbit'\nauto-bandwidth = {{ {QUICK}, maximum-bandwidth = '60Mbit' }}");
    assert_eq!(Router::delegating(&busy).carry(100, 60), [(10, 60)]);
}

#[test]
fn the_bounds_default_to_zero_and_none() {
    row(
        MinimumBandwidth,
        &format!("{QUICK}, minimum-bandwidth = '30Mbit'"),
        &[(0, 10)],
        Some((10, 30)),
        Some((10, 0)),
    );
    row(
        MaximumBandwidth,
        &format!("{QUICK}, maximum-bandwidth = '300Mbit'"),
        &[(900, 10)],
        Some((10, 300)),
        Some((10, 900)),
    );
}

#[test]
fn overflow_and_underflow_need_consecutive_samples_and_default_to_none() {
    let with = |keys: &str| format!("sample-interval = '1s', {keys}");
    let (surge, slump) = ([(150, 2), (149, 1), (160, 1), (150, 9)], [(50, 2), (51, 1), (40, 1), (50, 9)]);
    row(
        OverflowThreshold,
        &with("overflow-threshold = { rate = '50Mbit', count = 3 }"),
        &surge,
        Some((6, 160)),
        None,
    );
    let keys = with("overflow-threshold-percentage = { percent = 10, minimum = '50Mbit', count = 3 }");
    row(OverflowThresholdPercentage, &keys, &surge, Some((6, 160)), None);
    row(
        UnderflowThreshold,
        &with("underflow-threshold = { rate = '50Mbit', count = 3 }"),
        &slump,
        Some((6, 50)),
        None,
    );
    let keys = with("underflow-threshold-percentage = { percent = 50, count = 3 }");
    row(UnderflowThresholdPercentage, &keys, &slump, Some((6, 50)), None);
}

#[test]
fn an_interval_that_is_shorter_than_a_sample_is_ignored() {
    let mut router = router(QUICK);
    let mut intervals = |changes: &[(Attribute, u32)]| {
        router
            .update(changing(changes.iter().map(|&(it, seconds)| (it, Setting::seconds(seconds))).collect()));
        let attributes = router.lsp("to-d").unwrap().auto_bandwidth.as_ref().unwrap();
        [SampleInterval, AdjustmentInterval].map(|it| attributes.seconds(it))
    };
    assert_eq!(intervals(&[(SampleInterval, 11)]), [1, 10]);
    assert_eq!(intervals(&[(SampleInterval, 20), (AdjustmentInterval, 40)]), [20, 40]);
    assert_eq!(intervals(&[(AdjustmentInterval, 19)]), [20, 40]);
}

#[test]
fn zeros_restore_the_sample_interval_even_beyond_the_adjustment_interval() {
    let mut router = router(QUICK);
    router.update(zeros(SampleInterval));
    assert_eq!(router.carry(200, 300), [(300, 200)]);
}

#[test]
fn an_update_without_the_tlv_turns_the_feature_off() {
    let mut router = router(QUICK);
    assert!(reports(&router.update(changing(Changes::new())))[0].auto_bandwidth().is_some());
    assert_eq!(router.carry(200, 10), [(10, 200)]);
    assert_eq!(reports(&router.update(order(1, &[100])))[0].auto_bandwidth(), None);
    assert_eq!(router.carry(900, 100), []);
}

#[test]
fn a_first_sample_is_not_inflated_by_the_bytes_from_before_the_feature_was_on() {
    let mut router = Router::delegating("");
    router.carry(100, 5);
    router.wait(1);
    router.update(changing([SampleInterval, AdjustmentInterval].map(|it| (it, Setting::seconds(1))).into()));
    router.pcc.count(|_| 2 * 12_500_000, at(7));
    assert_eq!(router.lsp("to-d").unwrap().bandwidth, Rate::from_mbps(100));
}

#[test]
fn zeros_are_sent_only_to_a_peer_that_set_the_z_flag() {
    let answers = |flags, attribute| {
        let mut router =
            Router::new("auto-bandwidth = { sample-interval = '9s', maximum-bandwidth = '1G' }", "");
        router.connect(Capabilities { auto_bandwidth: Some(flags), ..everything() });
        let reports = reports(&router.update(zeros(attribute)));
        reports.iter().map(|it| it.auto_bandwidth().map(|it| it.get(&attribute).copied())).collect::<Vec<_>>()
    };
    for attribute in [SampleInterval, MaximumBandwidth] {
        assert_eq!(answers(1, attribute), [Some(Some(Setting::ZEROS))]);
    }
    assert_eq!(answers(2, SampleInterval), [Some(Some(Setting::seconds(300)))]);
    assert_eq!(answers(0, MaximumBandwidth), [None, Some(None)]);
}

#[test]
fn a_pce_without_the_capability_hears_only_of_bandwidths() {
    let mut router = Router::new(&format!("auto-bandwidth = {{ {QUICK} }}"), "");
    let sync = router.connect(Capabilities { auto_bandwidth: None, ..everything() });
    assert_eq!(reports(&sync)[0].lspa, None);
    assert_eq!(errors(&router.update(zeros(AdjustmentInterval))), [ErrorCode::AUTO_BANDWIDTH_NOT_ADVERTISED]);
    assert_eq!((router.path().is_some(), router.carry(5, 10)), (true, vec![(10, 5)]));
}

#[test]
fn an_overwhelmed_pce_hears_of_an_adjustment_once_it_has_recovered() {
    let mut router = router(QUICK);
    router.send(&Message::Notification(vec![Notification {
        code: Notification::OVERWHELMED,
        seconds: Some(25),
    }]));
    assert_eq!(router.carry(200, 30), [(25, 200)]);
    assert_eq!(router.lsp("to-d").unwrap().bandwidth, Rate::from_mbps(200));
}
