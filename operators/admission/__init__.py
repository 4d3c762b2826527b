"""Which activations, requests and OpenADR events count. One shard of the ledger runs this."""
