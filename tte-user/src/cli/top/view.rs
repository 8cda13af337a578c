//! The screen. A small one gives up its charts first, then the flows, then the events.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Paragraph, Wrap};
use tte_core::text::printable;
use tte_core::units::Share;

use super::chart;
use super::model::Model;
use crate::api::{Event, EventKind, Flows, LinkState};
use crate::cli::evidence;
use crate::cli::format::{clock, percent, rate};
use crate::cli::status::{capacity, headline, state};
use crate::cli::table::{Table, list};

/// The least columns of a chart or a list of flows.
const PANE_WIDTH: u16 = 40;
/// The least rows below the links at which events, flows and charts appear.
const ROWS_FOR_EVENTS: u16 = 2;
const ROWS_FOR_FLOWS: u16 = 7;
const ROWS_FOR_CHARTS: u16 = 15;
/// The least rows of the screen at which the evidence for backups appears.
const ROWS_FOR_EVIDENCE: u16 = 10;

pub fn draw(frame: &mut Frame<'_>, model: &Model) {
    let (area, status) = (frame.area(), &model.poll.status);
    let alarm = match (&model.fault, &status.warnings[..]) {
        (Some(fault), _) => Some(format!("NO ANSWER: {fault}")),
        (None, []) => None,
        (None, all @ [first, ..]) => Some(format!("warning 1 of {}: {first}", all.len())),
    };
    let mut head = vec![Line::from(
        printable(&format!("{}  (q quits, arrows pick a link)", headline(status))).into_owned(),
    )];
    head.extend(alarm.map(|alarm| Line::from(printable(&alarm).into_owned()).red().bold()));
    let link_rows = 1 + status.links.len().min(usize::from(area.height / 3).max(2)) as u16;
    let mut backups = evidence::table(status.backups.iter().map(|it| (it.name.as_str(), &it.evidence)));
    backups.truncate(if area.height < ROWS_FOR_EVIDENCE { 0 } else { usize::from(area.height / 5) });
    let [top, links, evidence, rest] = Layout::vertical([
        Length(head.len() as u16),
        Length(link_rows),
        Length(backups.len() as u16),
        Fill(1),
    ])
    .areas(area);
    frame.render_widget(Paragraph::new(head), top);
    draw_links(frame, links, model);
    frame.render_widget(Paragraph::new(fit(backups, area.width)), evidence);

    let share = |least, weight| if rest.height >= least { Fill(weight) } else { Length(0) };
    let [charts, flows, events] =
        Layout::vertical([share(ROWS_FOR_CHARTS, 4), share(ROWS_FOR_FLOWS, 3), share(ROWS_FOR_EVENTS, 2)])
            .areas(rest);
    let panes = usize::from(area.width / PANE_WIDTH).max(1);
    let charted = status.links.iter().cycle().skip(model.selected);
    for (area, link) in columns(charts, panes.min(status.links.len())).into_iter().zip(charted) {
        chart::draw(frame, area, link, model);
    }
    let lists = [("Diverted flows", &model.poll.diverted), ("Largest flows", &model.poll.largest)];
    let lists = lists.into_iter().filter(|(_, list)| panes > 1 || !list.flows.is_empty());
    for (area, (title, list)) in columns(flows, panes.min(2)).into_iter().zip(lists) {
        draw_flows(frame, area, title, list);
    }
    let newest_first: Vec<_> = model.poll.events.iter().rev().map(event).collect();
    frame.render_widget(
        Paragraph::new(newest_first).wrap(Wrap { trim: true }).block(pane("Events".into())),
        events,
    );
}

fn columns(area: Rect, count: usize) -> Vec<Rect> {
    Layout::horizontal(vec![Fill(1); count]).split(area).to_vec()
}

fn pane(title: String) -> Block<'static> {
    Block::new().borders(Borders::TOP).title(format!("{title} ").bold())
}

fn draw_links(frame: &mut Frame<'_>, area: Rect, model: &Model) {
    let links = &model.poll.status.links;
    let table = Table::new(links)
        .left("LINK", |it| &it.interface)
        .right("USE", |it| list(it.utilisation().map(percent)))
        .left("STATE", state)
        .right("OFFERED", |it| rate(it.offered_bps))
        .right("DIVERTED", |it| rate(it.diverted_bps))
        .right("CAPACITY", capacity)
        .right("ACTIVE", |it| it.active_flows)
        .left("VERDICT", |it| it.evidence.verdict)
        .right("LOSS", |it| evidence::loss(&it.evidence))
        .right("RECEIVED", |it| rate(it.received_bps));
    let mut lines = fit(table.lines(), area.width);
    for (at, (line, link)) in lines.iter_mut().skip(1).zip(links).enumerate() {
        let colour = match link.state {
            LinkState::Normal => Color::Reset,
            LinkState::Diverting => Color::Yellow,
            LinkState::Congested | LinkState::Down | LinkState::Missing => Color::Red,
        };
        line.style =
            if at == model.selected { line.style.fg(colour).reversed() } else { line.style.fg(colour) };
    }
    let hidden = (model.selected + 2).saturating_sub(area.height.into()).min(model.selected);
    if hidden > 0 {
        lines.drain(1..=hidden);
    }
    frame.render_widget(Paragraph::new(lines), area);
}

fn draw_flows(frame: &mut Frame<'_>, area: Rect, title: &str, Flows { flows, omitted }: &Flows) {
    let table = Table::new(flows.iter().take(area.height.into()))
        .left("FLOW", |it| &it.flow)
        .right("OFFERED", |it| rate(it.offered_bps))
        .right("MOVED", |it| percent(Share::new(it.diverted_share)))
        .left("LINK", |it| &it.link)
        .left("TO", |it| list(&it.backups));
    let block = pane(format!("{title}: {}", flows.len() + omitted));
    frame.render_widget(Paragraph::new(fit(table.lines(), area.width.saturating_sub(1))).block(block), area);
}

fn event(event: &Event) -> Line<'static> {
    let line = Line::from(format!("{} {}", clock(event.time), printable(&event.message)));
    match event.kind {
        EventKind::Warning | EventKind::Stuck => line.red(),
        _ if event.moved_flows > 0 => line.yellow(),
        _ => line,
    }
}

/// Cuts a table between two columns, since half a number would be a wrong one.
fn fit(table: Vec<String>, width: u16) -> Vec<Line<'static>> {
    let width = usize::from(width);
    let is_gap = |&at: &usize| table.iter().all(|line| line.chars().skip(at).take(2).all(|it| it == ' '));
    let cut = (1..=width).rev().find(is_gap).unwrap_or(width);
    let lines = table.iter().map(|line| Line::from(line.chars().take(cut).collect::<String>()));
    lines.enumerate().map(|(at, line)| if at == 0 { line.bold() } else { line }).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use tte_core::control::Verdict;

    use super::super::model::Poll;
    use super::*;
    use crate::api::{BackupStatus, LinkStatus, PathEvidence};

    fn screen(links: usize, selected: isize, width: u16, height: u16) -> String {
        let link = |n: usize| LinkStatus {
            interface: format!("eth{n}\x1b"),
            capacity_bps: n as u64 * 1000,
            offered_bps: 130_000_000,
            port_load_bps: u64::MAX,
            ..LinkStatus::default()
        };
        let mut poll = Poll::default();
        poll.status.links = (0..links).map(link).collect();
        let mut model = Model::new(poll, Instant::now());
        model.select(selected);
        drawn(&model, width, height)
    }

    fn drawn(model: &Model, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, model)).unwrap();
        terminal.backend().buffer().content.iter().map(|cell| cell.symbol()).collect()
    }

    #[test]
    fn any_size_is_drawn_with_no_control_character_and_no_half_number() {
        for width in [0, 1, 2, 5, 29, 33, 41, 80, 300] {
            for (links, height) in [(0, 24), (1, 0), (1, 1), (2, 2), (2, 5), (3, 20), (64, 24), (64, 90)] {
                let text = screen(links, -1, width, height);
                assert!(!text.contains('\x1b'), "{text}");
                assert_eq!(text.matches(" 130").count(), text.matches(" 130 Mbit/s").count(), "{text}");
            }
        }
    }

    #[test]
    fn load_and_thresholds_are_shown_against_a_measured_capacity_and_backups_with_their_verdicts() {
        let mut poll = Poll::default();
        poll.status.links = vec![LinkStatus {
            capacity_bps: 10_000_000,
            measured_capacity_bps: Some(6_000_000),
            port_load_bps: 5_400_000,
            high_bps: 4_800_000,
            ..LinkStatus::default()
        }];
        let evidence = PathEvidence { verdict: Verdict::Failed, ..PathEvidence::default() };
        poll.status.backups = vec![BackupStatus { evidence, ..BackupStatus::default() }];
        let text = drawn(&Model::new(poll, Instant::now()), 120, 40);
        for part in [" 90% ", "6 Mbit/s of 10 Mbit/s", "high 80%", " failed "] {
            assert!(text.contains(part), "{part}: {text}");
        }
    }

    #[test]
    fn the_selected_link_is_scrolled_into_view() {
        let text = screen(64, -1, 80, 12);
        assert!(text.contains("eth63") && !text.contains("eth0"), "{text}");
    }
}
