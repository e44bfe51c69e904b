# Completion of mspw for bash.
_mspw() {
	local words head
	read -ra words <<<"${COMP_LINE:0:COMP_POINT}."
	words[-1]=${words[-1]%.}
	mapfile -t COMPREPLY < <("$1" __complete "${words[@]:1}" 2>/dev/null)
	# Bash replaces only what follows the last colon, as in an AII prefix.
	head=${words[-1]%"$2"}
	COMPREPLY=("${COMPREPLY[@]#"$head"}")
	[ ${#COMPREPLY[@]} != 1 ] || printf -v 'COMPREPLY[0]' %q "${COMPREPLY[0]}"
}
complete -o default -F _mspw mspw
