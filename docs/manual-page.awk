# Turns configuration.md into the scdoc source of ringlb.yaml(5), so that each key is written once.
# It knows the Markdown that the page uses: headings, paragraphs, tables, code and links.

function unlink(text,    link) {
	while (match(text, /\[[^]`]*\]\([^)]*\)/)) {
		link = substr(text, RSTART + 1, RLENGTH - 2)
		sub(/\]\(#.*/, "", link)
		if (sub(/\]\(/, " (", link)) {
			sub(/#.*/, "", link)
			link = link ")"
		}
		text = substr(text, 1, RSTART - 1) link substr(text, RSTART + RLENGTH)
	}
	return text
}

# Code becomes bold. Whatever else scdoc would take for markup is escaped.
function inline(text) {
	text = unlink(text)
	gsub(/[\\*_]/, "\\\\&", text)
	gsub(/`/, "*", text)
	return text ~ /^[][|:;#.-]/ ? "\\" text : text
}

# A row is its first cell, with the others indented below it. A key's default stays beside it.
function row(    cells, count, first) {
	count = split(substr($0, 3, length($0) - 4), cells, / \| /)
	first = has_defaults ? 3 : 2
	print inline(cells[1]) (has_defaults ? " (" inline(cells[2]) ")" : "")
	for (; first <= count; first++)
		print "\t" inline(cells[first])
	print ""
}

BEGIN {
	print "ringlb.yaml(5)\n\n# NAME\n\nringlb.yaml - configuration of the ringlb load balancer\n"
}
/^```/ { in_code = !in_code; print "```"; next }
in_code { gsub(/\\/, "&&"); print; next }
/^# / { print "# DESCRIPTION"; next }
/^## / { print "# " toupper(substr($0, 4)); next }
/^### / { print "## " substr($0, 5); next }
/^\|-/ { next }
/^\|/ && in_table { row(); next }
/^\|/ { in_table = 1; has_defaults = /\| Default \|/; next }
{ in_table = 0; print inline($0) }
END {
	print "\n# SEE ALSO\n\n*ringlb*(8). The other pages named here are in /usr/share/doc/ringlb."
}
