.PHONY: bench-table

bench-table: $(O)/tests/bench/table $(O)/ringlb
	$(Q)$<
	$(Q)tests/bench/lookup.sh $(O)/ringlb
