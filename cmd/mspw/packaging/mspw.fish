# Completion of mspw for fish.
function __mspw_choices
    set -l words (commandline -opc)
    set -l partial (commandline -ct)
    $words[1] __complete $words[2..-1] "$partial" 2>/dev/null | string match -r '.+'; or __fish_complete_path "$partial"
end
complete -c mspw -f -a '(__mspw_choices)'
