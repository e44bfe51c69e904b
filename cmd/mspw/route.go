package main

import (
	"cmp"
	"context"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func routeCommand() *cli.Command {
	kind := objectKind{
		word:      "route",
		arg:       "PREFIX",
		addObject: func(d *config.Document) config.Object { return appendZero(&d.Routes) },
		addName:   func(names *config.Names) any { return appendZero(&names.Routes) },
		usage:     map[string]string{"via": "the `PEERS` that lead to these targets"},
	}
	return &cli.Command{
		Name:  "route",
		Usage: "the next hops for pseudowires that are placed dynamically",
		Subcommands: []*cli.Command{
			kind.add("mspw route add 198.51.100.0/24 --via 198.51.100.2,198.51.100.3\n" +
				"mspw route add 65002:198.51.100.0/24 --via 198.51.100.2"),
			{Name: "list", Usage: "list the routes", Flags: []cli.Flag{peerFilterFlag()}, Action: listRoutes},
			queryCommand("show", kind.arg, "show a route", findRoute, func(p *printer, r config.Route) { printRoutes(p, []config.Route{r}) }),
			queryCommand("lookup", "TARGET", "explain the choice of next hops for a router ID or an AII", (*api.Client).Lookup, printLookup),
			kind.set(), kind.delete(),
		},
	}
}

func listRoutes(c *cli.Context) error {
	filter, err := readFilter(c)
	if err != nil {
		return err
	}
	routes, err := client(c).Routes(c.Context)
	if err != nil {
		return err
	}
	routes = slices.DeleteFunc(routes, func(r config.Route) bool { return filter.Peer != 0 && !slices.Contains(r.Via, filter.Peer) })
	return present(c, routes, printRoutes)
}

// findRoute returns the route for exactly this prefix.
//
//nolint:revive // the context comes second, as in a method expression
func findRoute(daemon *api.Client, ctx context.Context, to pw.Prefix) (config.Route, error) {
	routes, err := daemon.Routes(ctx)
	if err != nil {
		return config.Route{}, err
	}
	if i := slices.IndexFunc(routes, func(r config.Route) bool { return r.To == to }); i >= 0 {
		return routes[i], nil
	}
	return config.Route{}, config.Faults{{
		Section: config.RoutesSection, Name: to.String(), Kind: config.NotFound,
		Message: "does not exist; `mspw route lookup` finds the route that covers a target",
	}}
}

func printRoutes(p *printer, routes []config.Route) {
	p.row("TO", "VIA")
	for _, r := range routes {
		p.row(r.To.String(), joinAll(",", r.Via))
	}
}

func printLookup(p *printer, lookup report.Lookup) {
	p.line("Next hops: %s", cmp.Or(joinAll(", ", lookup.NextHops), "none"))
	if len(lookup.Candidates) == 0 {
		p.line("The target is not a peer, and no route, kernel route or gateway leads to it.")
		return
	}
	p.line("")
	p.row("CANDIDATE", "PROPOSED BY", "RESULT")
	for _, c := range lookup.Candidates {
		result := "not needed"
		if c.Dropped != "" {
			result = "dropped: " + c.Dropped
		} else if slices.Contains(lookup.NextHops, c.Peer) {
			result = "chosen"
		}
		p.row(cell(c.Peer), c.Source, result)
	}
}
