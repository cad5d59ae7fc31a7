// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.27;

/// Proof of stake, at address 0x0000000000000000000000000000000000001000.
/// A validator is named by its Ed25519 consensus key. Heights are the consensus
/// engine's, not Ethereum block numbers.
interface IStaking {
    enum Status {
        None,
        Bonded, // competes for a seat
        Leaving, // out of the ranking, but perhaps still on the engine's committee
        Unbonding // off the committee; waits for evidence against it to expire
    }

    struct Deposit {
        address owner;
        uint96 stake;
        Status status;
        bool slashed;
        // Leaving: when unbonding starts. Unbonding: the height and time that must both pass.
        uint64 untilHeight;
        uint64 untilTime;
    }

    struct Seat {
        bytes32 key;
        uint96 stake;
    }

    struct Rules {
        uint96 minStake;
        uint16 maxValidators;
        uint16 slashBasisPoints;
        uint64 leavingHeights;
        uint64 evidenceHeights;
        uint64 evidenceSeconds;
    }

    event Deposited(bytes32 indexed key, address indexed owner, uint256 amount);
    event ToppedUp(bytes32 indexed key, uint256 amount);
    event Left(bytes32 indexed key);
    event Withdrawn(bytes32 indexed key, address indexed owner, uint256 amount);

    /// Stakes the value sent. `proof` is the key's signature of proofMessage(sender, key).
    function deposit(bytes32 key, bytes calldata proof) external payable;

    /// Adds the value sent to the sender's bonded deposit.
    function topUp(bytes32 key) external payable;

    /// Gives up the seat and starts the wait for withdrawal.
    function leave(bytes32 key) external;

    /// Pays an unbonded deposit back to its owner.
    function withdraw(bytes32 key) external;

    function proofMessage(address owner, bytes32 key) external view returns (bytes32);

    function depositOf(bytes32 key) external view returns (Deposit memory);

    function withdrawable(bytes32 key) external view returns (bool);

    /// The largest bonded deposits, largest first. Of two equal ones the older ranks higher.
    function validators() external view returns (Seat[] memory);

    function rules() external view returns (Rules memory);
}
