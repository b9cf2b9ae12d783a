.PHONY: bench-agent

bench-agent: $(O)/tests/bench/agent
	$(Q)$<
