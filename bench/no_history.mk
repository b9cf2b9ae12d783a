.PHONY: bench-no-history

bench-no-history: $(O)/tests/bench/no_history
	$(Q)$<
