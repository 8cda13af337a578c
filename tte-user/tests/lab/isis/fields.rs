//! A PDU in the words of `tshark -T fields`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use tte_core::topology::Sid;
use tte_proto::isis::Level;
use tte_proto::isis::packet::{Circuit, Neighbor, Pdu, Prefix, Tlv};

/// Without the leading `isis.`.
#[rustfmt::skip]
pub const COMPARED: &[&str] = &[
    "type", "hello.circuit_type", "hello.source_id", "hello.holding_timer", "hello.priority", "hello.lan_id",
    "hello.adjacency_state", "hello.extended_local_circuit_id", "hello.neighbor_systemid", "hello.area_address",
    "hello.clv_ipv4_int_addr", "hello.iid",
    "csnp.start_lsp_id", "csnp.end_lsp_id", "csnp.lsp_id", "csnp.lsp_seq_num", "csnp.lsp_remain_life",
    "csnp.lsp_checksum",
    "lsp.lsp_id", "lsp.remaining_life", "lsp.sequence_number", "lsp.overload", "lsp.iid", "lsp.area_address",
    "lsp.hostname", "lsp.clv_te_router_id", "lsp.clv_ipv4_int_addr", "lsp.purge_originator_id.system_id",
    "lsp.eis_neighbors.is_neighbor", "lsp.eis_neighbors.default_metric",
    "lsp.ext_is_reachability.is_neighbor_id", "lsp.ext_is_reachability.metric",
    "lsp.ext_is_reachability.link_local_identifier", "lsp.ext_is_reachability.link_remote_identifier",
    "lsp.ext_is_reachability.ipv4_interface_address", "lsp.ext_is_reachability.ipv6_interface_address",
    "lsp.ext_is_reachability.ipv4_neighbor_address", "lsp.ext_is_reachability.traffic_engineering_default_metric",
    "lsp.maximum_link_bandwidth", "lsp.adj_sid.system_id", "lsp.sid.sli_label", "lsp.sid.sli_index",
    "lsp.ip_reachability.ipv4_prefix", "lsp.ip_reachability.default_metric",
    "lsp.ext_ip_reachability.ipv4_prefix", "lsp.ext_ip_reachability.prefix_length", "lsp.ext_ip_reachability.metric",
    "lsp.ipv6_reachability.ipv6_prefix", "lsp.ipv6_reachability.prefix_length", "lsp.ipv6_reachability.metric",
    "lsp.rt_capable.router_id", "lsp.sr_cap.range", "lsp.sr_cap.label",
    "lsp.srv6_locator.locator", "lsp.srv6_end_sid.sid", "lsp.srv6_end_sid.endpoint_function",
    "lsp.srv6_endx_sid.sid", "lsp.srv6_endx_sid.endpoint_function",
];

/// The values of each of the [`COMPARED`] fields that occurs, joined by commas.
pub fn of(pdu: &Pdu) -> BTreeMap<&'static str, String> {
    let by_level = |level, one: u8, two| if level == Level::One { one } else { two };
    let (kind, number) = match pdu {
        Pdu::Hello(hello) => match hello.circuit {
            Circuit::Lan { level, .. } => ("hello", by_level(level, 15, 16)),
            Circuit::PointToPoint { .. } => ("hello", 17),
        },
        Pdu::Lsp(lsp) => ("lsp", by_level(lsp.level, 18, 20)),
        Pdu::Snp(snp) => ("csnp", by_level(snp.level, 24, 25) + if snp.range.is_some() { 0 } else { 2 }),
    };
    let mut fields = Fields { kind, values: BTreeMap::from([("type", number.to_string())]) };
    match pdu {
        Pdu::Hello(hello) => {
            fields.add("circuit_type", [format!("{:#04x}", hello.levels as u8)]);
            fields.add("source_id", [hello.source]).add("holding_timer", [hello.holding_time]);
            if let Circuit::Lan { priority, lan, .. } = hello.circuit {
                fields.add("priority", [priority]).add("lan_id", [lan]);
            }
        }
        Pdu::Lsp(lsp) => {
            fields.add("lsp_id", [lsp_id(lsp.entry.id)]).add("remaining_life", [lsp.entry.lifetime]);
            fields
                .add("sequence_number", [word(lsp.entry.sequence)])
                .add("overload", [u8::from(lsp.overload)]);
        }
        Pdu::Snp(snp) => {
            let range = snp.range.as_ref();
            fields
                .add("start_lsp_id", range.map(|r| lsp_id(*r.start())))
                .add("end_lsp_id", range.map(|r| lsp_id(*r.end())));
        }
    }
    pdu.tlvs().iter().for_each(|tlv| fields.tlv(tlv));
    fields.values
}

fn word(value: u32) -> String {
    format!("{value:#010x}")
}

struct Fields {
    kind: &'static str,
    values: BTreeMap<&'static str, String>,
}

impl Fields {
    fn add(&mut self, name: &str, values: impl IntoIterator<Item = impl ToString>) -> &mut Self {
        for value in values {
            let name = format!("{}.{name}", self.kind);
            let name = COMPARED.iter().find(|known| **known == name).unwrap_or_else(|| panic!("{name}"));
            let value = value.to_string();
            self.values.entry(name).and_modify(|all| *all += &format!(",{value}")).or_insert(value);
        }
        self
    }

    fn tlv(&mut self, tlv: &Tlv) {
        let hex = |area: &Vec<u8>| {
            [area.len() as u8].iter().chain(area).map(|o| format!("{o:02x}")).collect::<String>()
        };
        match tlv {
            Tlv::Areas(areas) => self.add("area_address", areas.iter().map(hex)),
            Tlv::Instance { id, .. } if self.kind != "csnp" => self.add("iid", [id]),
            Tlv::Hostname(name) => self.add("hostname", [String::from_utf8_lossy(name)]),
            Tlv::RouterId(id) => self.add("clv_te_router_id", [id]),
            Tlv::Ipv4Addresses(addresses) => self.add("clv_ipv4_int_addr", addresses),
            Tlv::PurgeOriginator(systems) => self.add("purge_originator_id.system_id", systems),
            Tlv::ThreeWay(handshake) => self
                .add("adjacency_state", [handshake.state as u8])
                .add("extended_local_circuit_id", handshake.circuit.map(word))
                .add("neighbor_systemid", handshake.neighbor),
            Tlv::LspEntries(entries) => self
                .add("lsp_id", entries.iter().map(|entry| lsp_id(entry.id)))
                .add("lsp_seq_num", entries.iter().map(|entry| word(entry.sequence)))
                .add("lsp_remain_life", entries.iter().map(|entry| entry.lifetime))
                .add("lsp_checksum", entries.iter().map(|entry| format!("{:#06x}", entry.checksum))),
            Tlv::NarrowNeighbors(entries) => self
                .add("eis_neighbors.is_neighbor", entries.iter().map(|entry| entry.id))
                .add("eis_neighbors.default_metric", entries.iter().map(|entry| entry.metric)),
            Tlv::NarrowPrefixes { entries, .. } => self
                .add("ip_reachability.ipv4_prefix", entries.iter().map(|entry| entry.prefix.addr()))
                .add("ip_reachability.default_metric", entries.iter().map(|entry| entry.metric)),
            Tlv::Neighbors { entries, .. } => entries.iter().fold(self, Self::neighbor),
            Tlv::Ipv4Prefixes { entries, .. } | Tlv::Ipv6Prefixes { entries, .. } => {
                entries.iter().fold(self, Self::prefix)
            }
            Tlv::Capability(capability) => self
                .add("rt_capable.router_id", [word(capability.router_id.to_bits())])
                .add("sr_cap.range", capability.global_block.iter().map(|range| range.size))
                .add("sr_cap.label", capability.global_block.iter().map(|range| range.first)),
            Tlv::Locators { entries, .. } => entries.iter().fold(self, |fields, locator| {
                (fields.add("srv6_locator.locator", [locator.prefix.addr()]))
                    .add("srv6_end_sid.sid", locator.sids.iter().map(|end| end.sid))
                    .add("srv6_end_sid.endpoint_function", locator.sids.iter().map(|end| end.behavior))
            }),
            _ => self,
        };
    }

    fn neighbor(&mut self, Neighbor { id, metric, attributes: link }: &Neighbor) -> &mut Self {
        let local = |is_wanted: fn(&IpAddr) -> bool| link.local_addresses.iter().copied().filter(is_wanted);
        self.add("ext_is_reachability.is_neighbor_id", [id])
            .add("ext_is_reachability.metric", [metric])
            .add("ext_is_reachability.link_local_identifier", link.ids.map(|ids| ids.local))
            .add("ext_is_reachability.link_remote_identifier", link.ids.map(|ids| ids.remote))
            .add("ext_is_reachability.ipv4_interface_address", local(IpAddr::is_ipv4))
            .add("ext_is_reachability.ipv6_interface_address", local(IpAddr::is_ipv6))
            .add("ext_is_reachability.ipv4_neighbor_address", &link.remote_addresses)
            .add("ext_is_reachability.traffic_engineering_default_metric", link.te_metric)
            .add("maximum_link_bandwidth", link.max_bandwidth.map(|rate| rate.as_f64() / 1e6))
            .add("adj_sid.system_id", link.adjacency_sids.iter().filter_map(|sid| sid.neighbor))
            .add("srv6_endx_sid.sid", link.end_x_sids.iter().map(|sid| sid.end.sid))
            .add("srv6_endx_sid.endpoint_function", link.end_x_sids.iter().map(|sid| sid.end.behavior));
        link.adjacency_sids.iter().map(|sid| sid.sid).fold(self, Self::sid)
    }

    fn prefix(&mut self, Prefix { prefix, metric, sids, .. }: &Prefix) -> &mut Self {
        let (tlv, field) = if prefix.addr().is_ipv4() {
            ("ext_ip_reachability", "ipv4")
        } else {
            ("ipv6_reachability", "ipv6")
        };
        self.add(&format!("{tlv}.{field}_prefix"), [prefix.addr()])
            .add(&format!("{tlv}.prefix_length"), [prefix.prefix_len()])
            .add(&format!("{tlv}.metric"), [metric]);
        sids.iter().map(|sid| sid.sid).fold(self, Self::sid)
    }

    fn sid(&mut self, sid: Sid) -> &mut Self {
        match sid {
            Sid::Label(label) => self.add("sid.sli_label", [label]),
            Sid::Index(index) => self.add("sid.sli_index", [word(index)]),
        }
    }
}

fn lsp_id(id: tte_proto::isis::LspId) -> String {
    format!("{}-{:02x}", id.node, id.fragment)
}
