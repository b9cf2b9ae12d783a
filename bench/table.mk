.PHONY: bench-table

bench-table: $(O)/tests/bench/table $(O)/ringlb
	$(Q)$<
	$(Q)bench/lookup.sh $(O)/ringlb
