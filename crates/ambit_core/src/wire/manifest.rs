//! What both sides must agree on before any value can be understood.

use serde::{Deserialize, Serialize};

/// More differences than this would not be read.
const MAX_DIFFERENCES: usize = 10;

/// The names of a game's types, each list in the order of its kinds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are named for what they list")]
pub struct Manifest {
    pub components: Vec<String>,
    pub actions: Vec<String>,
    pub server_messages: Vec<String>,
    pub client_messages: Vec<String>,
    /// The name and fingerprint of each piece of shared data, sorted.
    pub shared: Vec<(String, u64)>,
}

impl Manifest {
    /// How `client` differs from this, the server's, with the cures.
    pub fn difference(&self, client: &Self) -> Option<String> {
        let names = |manifest: &Self| -> Vec<String> {
            manifest.shared.iter().map(|(name, _)| name.clone()).collect()
        };
        let mut found = [
            differences("replicate", &self.components, &client.components),
            differences("add_action", &self.actions, &client.actions),
            differences("add_server_message", &self.server_messages, &client.server_messages),
            differences("add_client_message", &self.client_messages, &client.client_messages),
            differences("share", &names(self), &names(client)),
        ]
        .concat();
        for (name, ours) in &self.shared {
            if client.shared.iter().any(|(other, theirs)| other == name && theirs != ours) {
                found.push(format!(
                    "shared data `{name}` differs; pass the same value to `share` on both"
                ));
            }
        }
        found.truncate(MAX_DIFFERENCES);
        (!found.is_empty()).then(|| found.join(". "))
    }
}

fn differences(call: &str, server: &[String], client: &[String]) -> Vec<String> {
    // A client chooses these names, and they may end up in the server's log.
    let shown = |name: &String| name.escape_debug().take(200).collect::<String>();
    let only_on = |side: &str, ours: &[String], theirs: &[String]| -> Vec<String> {
        let missing = ours.iter().filter(|name| !theirs.contains(name)).take(MAX_DIFFERENCES);
        missing
            .map(|name| {
                format!(
                    "`{}` is registered only on the {side}; call `{call}` for it on both",
                    shown(name)
                )
            })
            .collect()
    };
    let mut found = [only_on("server", server, client), only_on("client", client, server)].concat();
    if found.is_empty() && server != client {
        let (ours, theirs) = server.iter().zip(client).find(|(a, b)| a != b).unzip();
        let [ours, theirs] = [ours, theirs].map(|name| name.map(shown).unwrap_or_default());
        found.push(format!(
            "the server registers `{ours}` where the client registers `{theirs}`; \
             call `{call}` in the same order on both"
        ));
    }
    found
}
