# Bash completion for ringlb. Commands and options come from the program's own help.
# shellcheck shell=bash

_ringlb_offer() {
	local word
	while IFS= read -r word; do
		[[ $word && $word == "$cur"* ]] && COMPREPLY+=("$(printf %q "$word")")
	done
	return 0
}

# The configuration as YAML: the file's for a command that takes one, else the daemon's.
_ringlb_config() {
	local i file=/etc/ringlb/ringlb.yaml
	for ((i = 1; i < cword - 1; i++)); do
		[[ ${words[i]} == -c || ${words[i]} == --config ]] && file=${words[i + 1]}
	done
	if [[ $help == *--config* ]]; then
		"$program" check --print -c "${file/#\~/$HOME}"
	else
		"$program" config
	fi 2>/dev/null
}

# The running daemon's backends, of service $1 if that is given.
_ringlb_backends() {
	"$program" status ${1:+"$1"} 2>/dev/null |
		sed -nE 's/^  ([^ ]+) +(up|down|draining) .*/\1/p' | sort -u
}

# Completes what the help calls $1. $2 is the service that has been named, if any.
_ringlb_value() {
	case $1 in
	FILE | OLD | NEW | CAPTURE | OUT | SERVICES_FILE) _filedir ;;
	DIR | FOLDER) _filedir -d ;;
	IFACE) _ringlb_offer < <(ls /sys/class/net) ;;
	METHOD) _ringlb_offer <<<$'ipip\ngue\nl2\nnat\nfullnat' ;;
	ADDRESS | BACKEND)
		[[ ${words[1]} == backend && ${words[2]} != add || $1 == BACKEND ]] || return 0
		_ringlb_offer < <(_ringlb_backends "${2-}")
		__ltrim_colon_completions "$cur"
		;;
	SERVICE | NAME)
		_ringlb_offer < <(_ringlb_config | sed -nE 's/^(  )?- name: "?([^"]*)"?$/\2/p')
		;;
	esac
}

# The name of the value that option $1 takes, if it takes one.
_ringlb_value_name() {
	[[ $1 =~ ^--?[a-z][a-z0-9-]*$ ]] || return 0
	sed -nE "s/^ +(-., )?$1 ([A-Z][^ ]*) .*/\2/p; s/^ +$1, --[^ ]+ ([A-Z][^ ]*) .*/\1/p" <<<"$help"
}

_ringlb_arguments() {
	local i value operands typed=()
	for ((i = $1; i < cword; i++)); do
		[[ ${words[i]} == -* || $(_ringlb_value_name "${words[i - 1]}") ]] || typed+=("${words[i]//\\/}")
	done
	value=$(_ringlb_value_name "$prev")
	if [[ $value ]]; then
		_ringlb_value "$value" "${typed[0]-}"
	elif [[ $cur == -* ]]; then
		_ringlb_offer < <(sed -nE 's/^  (-., |    )(--[a-z0-9-]+).*/\2/p' <<<"$help")
	else
		read -ra operands < <(sed -n '1{s/.*\[OPTION\]\.\.\.//; s/[][]//g; p}' <<<"$help")
		_ringlb_value "${operands[${#typed[@]}]-}" "${typed[0]-}"
	fi
}

_ringlb() {
	local cur prev words cword program commands help
	_init_completion -n : || return
	program=${words[0]/#\~/$HOME}
	commands=$("$program" --help 2>/dev/null | sed -nE 's/^  ([a-z]+( [a-z]+)?)  .*/\1/p')
	if ((cword == 1)); then
		_ringlb_offer < <(printf '%s\n' "$commands" --help --version | cut -d' ' -f1 | uniq)
	elif grep -qxF -- "${words[1]}" <<<"$commands"; then
		help=$("$program" "${words[1]}" --help)
		_ringlb_arguments 2
	elif ((cword == 2)); then
		_ringlb_offer < <(awk -v group="${words[1]}" '$1 == group { print $2 }' <<<"$commands")
	elif grep -qxF -- "${words[1]} ${words[2]}" <<<"$commands"; then
		help=$("$program" "${words[1]}" "${words[2]}" --help)
		_ringlb_arguments 3
	fi
}

complete -F _ringlb ringlb
