package pulse

import "math"

// Topology is the shape of the overlay: the links from which a tree is chosen.
type Topology string

// The topologies. In a tree or a star, the loss of an inner node cuts others off.
const (
	Mesh Topology = "mesh" // every pair
	Grid Topology = "grid" // rows and columns of a square
	Ring Topology = "ring"
	Tree Topology = "tree" // binary, from the first node
	Star Topology = "star" // around the first node
)

// Topologies lists them.
var Topologies = []Topology{Mesh, Grid, Ring, Tree, Star}

// Neighbours returns the nodes to which one of n has a link.
func (t Topology) Neighbours(node, n int) (neighbours []int) {
	for other := range n {
		if other != node && t.links(min(node, other), max(node, other), n) {
			neighbours = append(neighbours, other)
		}
	}
	return neighbours
}

func (t Topology) links(low, high, n int) bool {
	switch t {
	case Grid:
		width := int(math.Ceil(math.Sqrt(float64(n))))
		return high == low+width || high == low+1 && high%width != 0
	case Ring:
		return high == low+1 || high == low+n-1
	case Tree:
		return low == (high-1)/2
	case Star:
		return low == 0
	default:
		return true
	}
}
