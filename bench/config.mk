.PHONY: bench-config

bench-config: $(O)/tests/bench/config
	$(Q)$<
