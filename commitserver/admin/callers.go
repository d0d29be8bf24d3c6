package admin

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// Caller is a client or a member that is connected to some member, with the
// certificate that it showed then.
type Caller struct {
	Role    certs.Role `json:"role"`
	Names   []string   `json:"names"`
	Key     string     `json:"key"` // as in [Revocation]
	Issuer  string     `json:"issuer"`
	Expires time.Time  `json:"expires"`
	Address string     `json:"address"`
	Version int        `json:"protocol_version"` // the newest that it says it speaks
	Release string     `json:"release"`          // of its library, as it says; empty if it does not
	Members []string   `json:"members"`          // to which it is connected
}

// CallerList is complete only if Problems is empty.
type CallerList struct {
	Callers  []Caller `json:"clients"`
	Problems []string `json:"problems"` // one for each member whose callers are missing
}

// Revocation shuts out every certificate that has a key.
type Revocation struct {
	Key    string `json:"key"`    // the SHA-256 of the certificate's SubjectPublicKeyInfo, in hexadecimal
	Holder string `json:"holder"` // a note for people; the first 80 characters are kept
}

// Callers asks every member who is connected to it. The list is sorted by role and names.
func (c *Client) Callers(ctx context.Context) (CallerList, error) {
	s, err := c.survey(ctx, forReport)
	if err != nil {
		return CallerList{}, err
	} else if err := s.checkOneCluster(); err != nil {
		return CallerList{}, err
	}
	members, patience := s.best().report.Members, s.patience()
	reports, errs := make([][]*wire.CallerReport, len(members)), make([]error, len(members))
	var calls sync.WaitGroup
	for i, m := range members {
		addr := m.Address
		if m.Name == s.best().report.Member {
			addr = s.best().addr // which is known to work from here
		}
		calls.Go(func() { reports[i], errs[i] = c.callersAt(ctx, addr, patience) })
	}
	calls.Wait()

	list, place := CallerList{Callers: []Caller{}, Problems: []string{}}, map[string]int{}
	for i, m := range members {
		if errs[i] != nil {
			list.Problems = append(list.Problems, m.Name+": "+errs[i].Error())
		}
		for _, r := range reports[i] {
			at, known := place[r.Key+r.Address]
			if !known {
				at, place[r.Key+r.Address] = len(list.Callers), len(list.Callers)
				list.Callers = append(list.Callers, decodeCaller(r))
			}
			if to := &list.Callers[at].Members; !slices.Contains(*to, m.Name) {
				*to = append(*to, m.Name)
			}
		}
	}
	slices.SortFunc(list.Callers, func(a, b Caller) int {
		return cmp.Or(cmp.Compare(a.Role, b.Role), slices.Compare(a.Names, b.Names),
			strings.Compare(a.Address, b.Address), strings.Compare(a.Key, b.Key))
	})
	return list, nil
}

func (c *Client) callersAt(ctx context.Context, addr string, patience time.Duration) ([]*wire.CallerReport, error) {
	var all []*wire.CallerReport
	for r := (&wire.AdminRequest{Action: wire.Action_ACTION_LIST_CALLERS}); ; {
		request, err := proto.Marshal(r)
		if err != nil {
			return all, err
		}
		reply, err := c.call(ctx, addr, patience, request)
		if err == nil {
			err = listFailure(reply)
		}
		if err != nil {
			return all, err
		}
		all = append(all, reply.Callers...)
		if len(reply.Callers) >= int(reply.Total) || len(reply.Callers) == 0 {
			return all, nil
		}
		r.After = all[len(all)-1].Key + all[len(all)-1].Address
	}
}

// listFailure allows for a follower of the first release, which takes a request that
// it does not know for a change.
func listFailure(reply *wire.AdminReply) error {
	if reply.Failure == wire.Failure_FAILURE_NOT_LEADER {
		return errors.New("the member is stopping, or is of a release that has no such list")
	}
	return failure(reply)
}

func decodeCaller(r *wire.CallerReport) Caller {
	return Caller{
		Role: certs.Role(r.Role), Names: append([]string{}, r.Names...), Key: r.Key, Issuer: r.Issuer,
		Expires: time.Unix(r.Expires, 0).UTC(), Address: r.Address, Version: int(r.Version), Release: r.Release,
	}
}

// Revoke has every member end and refuse the connections that use a key, permanently.
// It needs protocol version 2 in force. It refuses this client's own key, and that of a
// listed member that is running.
func (c *Client) Revoke(ctx context.Context, r Revocation) error {
	key, err := transport.ParseKey(r.Key)
	if err != nil {
		return err
	}
	holder := strings.ToValidUTF8(r.Holder, "\ufffd")
	_, err = c.change(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_REVOKE, Key: key.String(), Name: holder})
	return err
}

// Revoked lists the revocations, the oldest first.
func (c *Client) Revoked(ctx context.Context) ([]Revocation, error) {
	for all := []Revocation{}; ; {
		reply, err := c.query(ctx, &wire.AdminRequest{Action: wire.Action_ACTION_LIST_REVOKED, Skip: uint32(len(all))})
		if err != nil {
			return nil, err
		}
		for _, r := range reply.Revoked {
			all = append(all, Revocation{r.Key, r.Holder})
		}
		if len(all) >= int(reply.Total) || len(reply.Revoked) == 0 {
			return all, nil
		}
	}
}
