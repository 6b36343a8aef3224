//! Reads as much Markdown as the checks need: code blocks, headings and inline links.

/// The parts of one page.
#[derive(Debug, Default)]
pub struct Markdown {
    pub blocks: Vec<CodeBlock>,
    /// The anchor that GitHub gives each heading.
    pub anchors: Vec<String>,
    /// The target of each link and image.
    pub links: Vec<String>,
}

#[derive(Debug)]
pub struct CodeBlock {
    /// Counted from one.
    pub line: usize,
    /// What follows the opening fence, such as `rust,no_run`. An indented block has none.
    pub info: String,
    /// Left empty for an indented block.
    pub code: String,
}

impl Markdown {
    pub fn parse(text: &str) -> Self {
        let mut page = Self::default();
        let mut lines = text.lines().zip(1..);
        let mut follows_blank = true;
        while let Some((line, number)) = lines.next() {
            let trimmed = line.trim_start();
            if let Some(fence) = ["```", "~~~"].into_iter().find(|fence| trimmed.starts_with(fence))
            {
                let code = lines
                    .by_ref()
                    .take_while(|(line, _)| !line.trim_start().starts_with(fence))
                    .flat_map(|(line, _)| [line, "\n"])
                    .collect();
                let info = trimmed[fence.len()..].trim().to_owned();
                page.blocks.push(CodeBlock { line: number, info, code });
            } else if follows_blank && line.starts_with("    ") && !trimmed.is_empty() {
                page.blocks.push(CodeBlock {
                    line: number,
                    info: String::new(),
                    code: String::new(),
                });
            } else {
                page.read_prose(line);
            }
            follows_blank = trimmed.is_empty();
        }
        page
    }

    fn read_prose(&mut self, line: &str) {
        if line.starts_with('#')
            && let Some(title) = line.trim_start_matches('#').strip_prefix(' ')
        {
            self.add_heading(title);
        }
        let outside_code: String = line.split('`').step_by(2).collect();
        for rest in outside_code.split("](").skip(1) {
            if let Some((target, _)) = rest.split_once(')') {
                self.links.push(target.to_owned());
            }
        }
    }

    /// GitHub drops punctuation, turns spaces into hyphens, and numbers a heading that repeats.
    fn add_heading(&mut self, title: &str) {
        let mut plain = title.trim().to_lowercase().replace(' ', "-");
        plain.retain(|letter| letter.is_alphanumeric() || matches!(letter, '-' | '_'));
        let mut anchor = plain.clone();
        let mut repeats = 0;
        while self.anchors.contains(&anchor) {
            repeats += 1;
            anchor = format!("{plain}-{repeats}");
        }
        self.anchors.push(anchor);
    }
}

#[test]
fn anchors_are_spelled_as_on_github() {
    let page = Markdown::parse("# Exact: an `exchange`\n## Figures\n## Figures\n```sh\n# no\n```");
    assert_eq!(page.anchors, ["exact-an-exchange", "figures", "figures-1"]);
}

#[test]
fn links_are_found_outside_code() {
    let page = Markdown::parse("[`a`](a.md#b), ![c](c.png), `d[0](e)`\n```text\n[f](g)\n```");
    assert_eq!(page.links, ["a.md#b", "c.png"]);
}

#[test]
fn fenced_and_indented_blocks_are_found() {
    let page = Markdown::parse("1. a\n   ```rust,ignore\n   b\n   ```\n\n    c\n\n~~~\nd\n~~~");
    let blocks = Vec::from_iter(page.blocks.iter().map(|block| (block.line, &*block.info)));
    assert_eq!(blocks, [(2, "rust,ignore"), (6, ""), (8, "")]);
}
